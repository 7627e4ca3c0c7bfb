#!/usr/bin/env bash
# Estimates a transform for each speaker, in parallel jobs.
set -euo pipefail

stage=0
nj=4
cmd=run.pl
target=
vtln_dir=
ali_dir=
lang=
model_dir=
model=
posteriors=false
acwt=
vtln_opts=

help_message="Usage: $0 [options] <data-dir> <out-dir>
 e.g.: $0 --vtln-dir exp/vtln data/test exp/vtln_test
       $0 --ali-dir exp/tri1/decode_test --lang exp/tri1/graph data/test exp/tri1/vtln_test
       $0 --target model --model-dir exp/tri1 --lang data/lang data/test exp/tri1/vtln_test
Writes what 'kaldi-vtln estimate' writes, and trans.JOB, raw_trans.JOB and num_jobs for Kaldi's
--transform-dir. <data-dir> has features or audio. If no target is named, it is the data's average voice.
  --target model        target: the Gaussians in --model-dir; needs no first pass
  --target <voice>      target: a built-in voice (adults, men, women or children)
  --vtln-dir <dir>      target: a reference from train_reference.sh; needs no first pass
  --ali-dir <dir>       target: the model behind these alignments or first-pass lattices
  --lang <dir>          the lang or graph directory that goes with --ali-dir or --target
  --model-dir <dir>     without --ali-dir, the system whose features trans.JOB is for
  --model <file>        a model to use in place of that system's final.mdl
  --posteriors <bool>   use the lattices' posteriors, not their best paths ($posteriors)
  --acwt <float>        acoustic scale for the lattices
  --vtln-opts <string>  options of 'kaldi-vtln estimate', e.g. '--method=lilt'
  --nj <n>, --cmd <runner>, --stage <0: read the alignments, 1: estimate, 2: merge>"

num_args=2
# shellcheck source=local/common.sh
. "$(dirname "$0")/common.sh"
data=$1
dir=$2

if [ -z "$target$vtln_dir$ali_dir" ]; then target=$(target_in_options); fi
require_plain_paths "$target"
require_unwarped "$data"
require_own_directory "$dir"
require_speakers "$data" "$nj"
keep_jobs_in "$dir"
if [ -n "$model" ] && [ -z "$ali_dir" ]; then
  require_files "$model"
  mkdir -p "$dir/system"
  copy_system "${model_dir:-$(dirname "$model")}" "$dir/system" "$model"
  model_dir=$dir/system
fi
if [ -z "$target$vtln_dir$ali_dir" ]; then
  # Left to themselves, the jobs would each find the average voice of their own speakers.
  exec "$here/train_reference.sh" --stage "$stage" --nj "$nj" --cmd "$cmd" \
    --model-dir "$model_dir" --vtln-opts "$vtln_opts" "$data" "$dir"
fi

read -ra estimate <<<"kaldi-vtln estimate --part=true $vtln_opts"
if [ -n "$target" ]; then estimate+=("--target=$target"); fi
if [ "$target" = model ]; then estimate+=(${lang:+"--lang=$lang"}); fi
if [ -n "$vtln_dir" ]; then
  require_files "$vtln_dir/reference.npz"
  estimate+=("--vtln-dir=$vtln_dir")
fi
if [ -n "$ali_dir" ]; then
  [ -n "$lang" ] || die "--ali-dir needs --lang, to tell which phones are silence"
  require_files "$lang/phones/silence.csl"
  if $posteriors; then labels=--post; else labels=--ali; fi
  estimate+=("--ali-dir=$dir/labels" "--lang=$lang" "$labels=scp:$dir/labels/labels.JOB.scp")
elif [ -n "$model_dir" ]; then
  estimate+=("--model-dir=$model_dir")
fi
split_by_speaker "$data" "$nj"

reads="$(read_with_split "$data") $model_dir"
if [ "$target" = model ]; then # A network's features may have a config such as conf/mfcc_hires.conf.
  reads+=" conf/mfcc*.conf conf/fbank*.conf conf/plp*.conf"
fi
if [ -n "$vtln_opts" ] && search_needs audio; then reads+=" $split/JOB/wav.scp $split/JOB/segments"; fi
if [ -n "$vtln_dir" ]; then
  reads+=" $vtln_dir/reference.npz"
  if is_audio "$data"; then reads+=" $vtln_dir/summary.json"; fi # which says how to compute the features
fi

steps=$dir/.vtln_steps
inputs=("--nj $nj" "$data/utt2spk")
if [ -n "$ali_dir" ]; then
  inputs+=("--posteriors $posteriors" "--acwt $acwt" "$model" "$ali_dir"/{ali,lat}.*.gz)
fi
if [ -n "$ali_dir" ] && must_run 0 "${inputs[@]}"; then
  "$here/index_labels.sh" --nj "$nj" --cmd "$cmd" --posteriors "$posteriors" \
    --model "$model" ${acwt:+--acwt "$acwt"} "$data" "$ali_dir" "$dir/labels"
  step_done 0
fi
if [ -n "$ali_dir" ]; then
  if [ ! -f "$dir/labels/labels.$nj.scp" ] || [ -f "$dir/labels/labels.$((nj + 1)).scp" ]; then
    die "$dir/labels is not for $nj jobs; run from --stage 0"
  fi
fi

jobs=(--reads="$reads" --unread="$vtln_dir" --writes="$dir/jobs/JOB"
  JOB=1:"$nj" "$dir/log/estimate.JOB.log" "${estimate[@]}" "$split/JOB" "$dir/jobs/JOB")
if jobs_are_checked=true must_run 1 "${inputs[@]}"; then
  rm -rf "$dir/jobs"
  step_done 1 # Each job has a record of its own.
  run "${jobs[@]}"
elif [ "$stage" -le 2 ]; then
  require_finished 1 "${jobs[@]}"
fi

if [ "$stage" -le 2 ]; then
  if [ ! -d "$dir/jobs/$nj" ] || [ -d "$dir/jobs/$((nj + 1))" ]; then
    die "$dir/jobs does not hold the output of $nj jobs; run from --stage 0"
  fi
  # shellcheck disable=SC2046 # common.sh has ruled out spaces.
  run --guarded=true --unread="$data" --writes="$dir" "$dir/log/merge.log" \
    kaldi-vtln merge --per-job=true "--data=$data" "$dir" $(numbered "$dir/jobs/" "$nj")
  rm -rf "$dir/jobs"
fi

if [ -d "$dir/log" ]; then utils/summarize_warnings.pl "$dir/log"; fi # There is none if no job had to run.
echo "$0: wrote the transforms of $data to $dir"
