#!/usr/bin/env bash
# Normalises the training speakers and trains an acoustic model on their features.
set -euo pipefail

stage=0
nj=
cmd=run.pl
target=reference
vtln_dir=
vtln_opts=
train_opts=
trainer=
trainer_opts=

help_message="Usage: $0 [options] <num-leaves> <tot-gauss> <data-dir> <lang-dir> <ali-dir> <exp-dir>
 e.g.: $0 2000 10000 data/train data/lang exp/tri1_ali exp/tri2_vtln
Takes the arguments of steps/train_deltas.sh, and the options of the trainer. Beside the model,
<exp-dir> gets vtln/ (the reference and the transforms), data/ (the normalised data directory) and
vtln_opts, for decode.sh and align.sh. If <data-dir> has only audio, its features go to unwarped/.
  --target <reference|alignments>  normalise towards a reference voice, or towards the model of
                           <ali-dir>, which leaves no reference to decode with ($target)
  --vtln-dir <dir>         use the reference there instead of training one; it may be the <exp-dir>
                           of an earlier train.sh, whose --vtln-opts are then the defaults
  --vtln-opts <string>     options of 'kaldi-vtln train' and 'estimate', e.g. '--method=lilt'
  --train-opts <string>    options of 'kaldi-vtln train' alone
  --trainer <script>       steps/train_lda_mllt.sh if <ali-dir> has LDA, else steps/train_deltas.sh
  --trainer-opts <string>  its options
  --nj <n>                 jobs for the normalisation (as many as <ali-dir> has)
  --config <file>, --cmd <runner>
  --stage <0: estimate, 1: write the features, 2: train the model, more: resume at that iteration>"

num_args=6
stands_in=true
# shellcheck source=local/common.sh
. "$(dirname "$0")/common.sh"
leaves=$1
gaussians=$2
data=$3
lang=$4
ali_dir=$5
dir=$6

[[ $leaves =~ ^[0-9]+$ && $gaussians =~ ^[0-9]+$ ]] ||
  die "<num-leaves> and <tot-gauss> are numbers, not '$leaves' and '$gaussians'"
[[ $target =~ ^(reference|alignments)$ ]] || die "--target is reference or alignments, not '$target'"
require_unwarped "$data"
require_files "$data/text" "$lang/phones.txt" "$ali_dir"/{final.mdl,ali.1.gz,num_jobs} \
  ${vtln_dir:+"$vtln_dir/reference.npz"}
[ ! "$ali_dir" -ef "$dir" ] || die "<exp-dir> must differ from $ali_dir"
if [ -n "$train_opts" ] && [[ -n $vtln_dir || $target = alignments ]]; then
  warn "--train-opts has no effect, as no reference is trained"
else
  share_training_config
fi

if [ -n "$trainer" ]; then
  trainers=("$trainer")
elif [ -f "$ali_dir/final.mat" ]; then
  trainers=(steps/train_lda_mllt.sh steps/train_deltas.sh)
else
  trainers=(steps/train_deltas.sh steps/train_lda_mllt.sh)
fi
read_stock_options "$trainer_opts" "${trainers[@]}"
choose_script "${trainers[@]}"
if [ -n "$nj" ]; then : "${said_nj=$nj}"; fi
if [ "$stage" -gt 2 ]; then said_stage=$stage; fi

if [ -z "$trainer" ]; then
  # By default the features stay those of <ali-dir>, which Kaldi's trainers do not look up.
  case ${said_norm_vars-} in
    true) ;;
    false) : "${said_cmvn_opts=$(cmvn_opts_of "$ali_dir" | sed 's/--norm[-_]vars[^ ]*//g')}" ;;
    *) : "${said_cmvn_opts=$(cmvn_opts_of "$ali_dir")}" ;;
  esac
  if [ -f "$ali_dir/delta_opts" ]; then : "${said_delta_opts=$(cat "$ali_dir/delta_opts")}"; fi
  if [ -f "$ali_dir/splice_opts" ]; then : "${said_splice_opts=$(cat "$ali_dir/splice_opts")}"; fi
fi
if takes "$script" cmvn_opts; then
  cmvn_opts=${said_cmvn_opts-$(default_of "$script" cmvn_opts)}
  if [ "${said_norm_vars-}" = true ]; then cmvn_opts="--norm-vars=true $cmvn_opts"; fi
elif declares_options "$script"; then
  cmvn_opts=$(cmvn_opts_of "$ali_dir")
else
  cmvn_opts=${said_cmvn_opts-$(cmvn_opts_of "$ali_dir")}
fi

nj=${nj:-$(cat "$ali_dir/num_jobs")}

# Kaldi's trainers put <ali-dir>/trans.JOB on the features, but those were made for the original ones.
# This gives them the alignments without. Warps are in the features now, and fMLLR is estimated again.
link_alignments() {
  local file source
  source=$(cd "$ali_dir" && pwd)
  rm -rf "$1"
  mkdir -p "$1"
  for file in "$source"/*; do
    case ${file##*/} in
      trans.* | *_trans.*) ;;
      *) if [ -f "$file" ]; then ln -s "$file" "$1"; fi ;;
    esac
  done
  if has_fmllr "$ali_dir"; then
    run_step --writes="$1/fmllr" "$1/fmllr/log" steps/align_fmllr.sh --nj "$(cat "$ali_dir/num_jobs")" \
      ${said_boost_silence:+--boost-silence "$said_boost_silence"} "$dir/data" "$lang" "$ali_dir" "$1/fmllr"
    mv "$1"/fmllr/trans.[0-9]* "$1"
  fi
}

require_speakers "$data" "$nj"
choose_features "$data" "$ali_dir"
linked_dirs=(vtln data unwarped) copied_dirs=(vtln_ali)
protect_result "$dir" final.mdl
keep_jobs_in "$dir"
use_features "$dir"
steps=$dir/.vtln_steps
inputs=("$data"/{utt2spk,feats.scp,cmvn.scp} "--target $target" "--vtln-opts $vtln_opts"
  "--train-opts $train_opts" "--cmvn-opts $cmvn_opts" ${vtln_dir:+"$vtln_dir/reference.npz"})
if [ "$target" = alignments ]; then inputs+=("$ali_dir/final.mdl"); fi

if must_run 0 "${inputs[@]}"; then
  mkdir -p "$dir/vtln"
  if [ -f "$dir/vtln_opts" ] && [ "$(cat "$dir/vtln_opts")" != "$vtln_opts" ]; then
    warn "replacing $dir/vtln_opts, which held '$(cat "$dir/vtln_opts")'"
  fi
  echo "$vtln_opts" >"$dir/vtln_opts"
  if [ ! "$vtln_dir" -ef "$dir/vtln" ]; then
    rm -f "$dir/vtln/reference.npz"
    if [ -n "$vtln_dir" ]; then cp "$vtln_dir/reference.npz" "$dir/vtln"; fi
  fi
  options=(--nj "$nj" --cmd "$cmd" --vtln-opts "$vtln_opts")
  # A transform acts after CMVN, so it is made for the new model's, as it will be in decoding.
  system=$dir/vtln/system
  mkdir -p "$system"
  copy_system "$ali_dir" "$system"
  rm -f "$system/cmvn_opts"
  echo "$cmvn_opts" >"$system/cmvn_opts"
  if [ "$target" = alignments ]; then
    "$here/estimate.sh" "${options[@]}" --ali-dir "$ali_dir" --lang "$lang" \
      --vtln-dir "$(reference_beside_alignments)" "$data" "$dir/vtln"
  elif [ -n "$vtln_dir" ]; then
    "$here/estimate.sh" "${options[@]}" --vtln-dir "$vtln_dir" --model-dir "$system" \
      "$data" "$dir/vtln"
  else
    if search_needs alignments; then options+=(--ali-dir "$ali_dir" --lang "$lang"); fi
    "$here/train_reference.sh" "${options[@]}" --train-opts "$train_opts" --model-dir "$system" \
      "$data" "$dir/vtln"
  fi
  step_done 0
fi

if must_run 1 "${inputs[@]}" "$dir"/vtln/{spk2warp,utt2warp}; then
  write_data "$data" "$dir" "$cmvn_opts"
  step_done 1
fi
require_same_utterances "$data" "$dir/data" 1
if [ "${said_stage:--1}" -ge 0 ]; then # The trainer goes on with the alignments and graphs of its jobs.
  require_num_jobs "$dir" "$(cat "$ali_dir/num_jobs")" 2
fi

if [ -z "${said_stage-}" ]; then # What an earlier model left would be taken for this one's.
  rm -f "$dir"/{,raw_}trans.[0-9]* "$dir"/{final.alimdl,delta_opts}
  rm -f "$dir"/*.{acc,macc,treeacc} "$dir"/{ali,fsts}.[0-9]*.gz # There may have been more jobs.
  [ "$dir/final.mat" -ef "${said_use_lda_mat-}" ] || rm -f "$dir/final.mat"
fi
if [ -n "$trainer" ]; then
  if [ -z "${said_stage-}" ] || [ "$stage" -le 1 ] || [ ! -d "$dir/vtln_ali" ]; then
    link_alignments "$dir/vtln_ali"
  fi
  ali_dir=$dir/vtln_ali
fi
if takes "$script" delta_opts && [ -n "${said_delta_opts-}" ]; then
  echo "$said_delta_opts" >"$dir/delta_opts" # steps/train_deltas.sh records only a single option.
fi
options_for "$script"
writes=$dir
if [ -n "${said_stage-}" ]; then writes=; fi # The trainer then reads what it wrote before.
run_step --writes="$writes" "$dir/log" "$script" ${options[@]+"${options[@]}"} \
  "$leaves" "$gaussians" "$dir/data" "$lang" "$ali_dir" "$dir"
