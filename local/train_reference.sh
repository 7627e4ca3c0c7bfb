#!/usr/bin/env bash
# Trains a reference voice in parallel jobs (accumulate, sum, update), then estimates the training
# speakers' transforms against it.
set -euo pipefail

stage=0
nj=4
cmd=run.pl
ali_dir=
lang=
model_dir=
vtln_opts=
train_opts=

help_message="Usage: $0 [options] <data-dir> <vtln-dir>
 e.g.: $0 data/train exp/vtln
<data-dir> has features or audio, and needs no transcripts and no model.
Writes <vtln-dir>/reference.npz and what estimate.sh writes.
  --ali-dir <dir>        alignments, for the references that are trained on them
  --lang <dir>           the lang directory that goes with --ali-dir
  --model-dir <dir>      without --ali-dir, the system whose features trans.JOB is for
  --vtln-opts <string>   options of both 'kaldi-vtln train' and 'kaldi-vtln estimate'
  --train-opts <string>  options of 'kaldi-vtln train' alone
  --nj <n>, --cmd <runner>, --stage <0: initialise, N: resume at pass N>"

num_args=2
# shellcheck source=local/common.sh
. "$(dirname "$0")/common.sh"
data=$1
dir=$2
work=$dir/passes

require_unwarped "$data"
require_own_directory "$dir"
require_speakers "$data" "$nj"
keep_jobs_in "$dir"
share_training_config
if is_audio "$data" && [ -z "$(named_config)" ]; then
  # The passes and the estimate must compute the same features, and a reference does not hold all of a config.
  find_config "$data/conf" conf
  if [ -n "$feature_config" ]; then vtln_opts+=" --$feature_kind-config=$feature_config"; fi
fi
read -ra initialise <<<"kaldi-vtln train-init $vtln_opts $train_opts"
accumulate=(kaldi-vtln train-acc)
split_by_speaker "$data" "$nj"
reads="$(read_with_split "$data") $vtln_opts $train_opts" # The state names the files in those options.

if [ -n "$ali_dir" ]; then
  [ -n "$lang" ] || die "--ali-dir needs --lang, to tell which phones are silence"
  "$here/index_labels.sh" --nj "$nj" --cmd "$cmd" "$data" "$ali_dir" "$dir/labels"
  initialise+=("--ali-dir=$dir/labels" "--lang=$lang" "--ali=scp:$dir/labels/labels.scp")
  accumulate+=("--ali=scp:$dir/labels/labels.JOB.scp")
  reads+=" $dir/labels $lang"
fi

# Each pass reads all the data, so --nj may change between them.
steps=$work/.vtln_steps
if [ "$stage" -le 0 ]; then rm -rf "$work"; fi
if must_run 0 "$data"/{utt2spk,segments,{wav,feats,cmvn,vad}.scp} "--vtln-opts $vtln_opts" \
  "--train-opts $train_opts" ${ali_dir:+"$dir/labels/labels.scp" "$dir/labels/final.mdl"}; then
  mkdir -p "$work"
  run --reads="$reads" "$dir/log/init.log" "${initialise[@]}" "$data" "$work/1.state"
  step_done 0
fi

pass=$((stage > 1 ? stage : 1))
[ -e "$work/$pass.state" ] || die "cannot resume at pass $pass: no $work/$pass.state"
audio=
if search_needs audio; then audio="$split/JOB/wav.scp $split/JOB/segments"; fi
status="continue"
while [ "$status" = continue ]; do
  echo "$0: pass $pass"
  rm -rf "$work/$pass".{acc*,status} "$work/$((pass + 1)).state" "$work/learned"
  run --reads="$reads $audio" JOB=1:"$nj" "$dir/log/acc.$pass.JOB.log" \
    "${accumulate[@]}" "$work/$pass.state" "$split/JOB" "$work/$pass.acc.JOB"
  # shellcheck disable=SC2046 # common.sh has ruled out spaces.
  run --writes="$work/learned" "$dir/log/update.$pass.log" \
    kaldi-vtln train-sum "$work/$pass.acc" $(numbered "$work/$pass.acc." "$nj") '&&' \
    kaldi-vtln train-update "$work/$pass.state" "$work/$pass.acc" "$work/$((pass + 1)).state" \
    "$work/learned" '>' "$work/$pass.status"
  status=$(cat "$work/$pass.status")
  pass=$((pass + 1))
done

# An earlier reference stays in $dir for as long as its transforms do.
"$here/estimate.sh" --nj "$nj" --cmd "$cmd" --vtln-opts "$vtln_opts" --vtln-dir "$work/learned" \
  --ali-dir "$ali_dir" --lang "$lang" --model-dir "$model_dir" "$data" "$dir"
cp "$work/learned/reference.npz" "$work" # since the other is a link to the job's record
mv "$work/reference.npz" "$dir"
rm -rf "$work"
