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
Takes the arguments of steps/train_deltas.sh. Beside the model, <exp-dir> gets vtln/ (the reference
and the transforms), data/ (the normalised data directory) and vtln_opts, for decode.sh and align.sh.
  --target <reference|alignments>  normalise towards a reference voice, or towards the model of
                           <ali-dir>, which leaves no reference to decode with ($target)
  --vtln-dir <dir>         use this reference instead of training one
  --vtln-opts <string>     options of 'kaldi-vtln train' and 'estimate', e.g. '--method=lilt'
  --train-opts <string>    options of 'kaldi-vtln train' alone
  --trainer <script>       steps/train_lda_mllt.sh if <ali-dir> has LDA, else steps/train_deltas.sh
  --trainer-opts <string>  its options
  --nj <n>                 jobs for the normalisation (as many as <ali-dir> has)
  --cmd <runner>, --stage <0: estimate, 1: write the features, 2: train the model>"

num_args=6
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
nj=${nj:-$(cat "$ali_dir/num_jobs")}
jobs=(--nj "$nj" --cmd "$cmd")

if [ "$stage" -le 0 ]; then
  mkdir -p "$dir/vtln"
  echo "$vtln_opts" >"$dir/vtln_opts"
  if [ ! "$vtln_dir" -ef "$dir/vtln" ]; then
    rm -f "$dir/vtln/reference.npz"
    if [ -n "$vtln_dir" ]; then cp "$vtln_dir/reference.npz" "$dir/vtln"; fi
  fi
  options=("${jobs[@]}" --vtln-opts "$vtln_opts")
  if [ "$target" = alignments ]; then
    "$here/estimate.sh" "${options[@]}" --ali-dir "$ali_dir" --lang "$lang" \
      --vtln-dir "$(reference_beside_alignments)" "$data" "$dir/vtln"
  elif [ -n "$vtln_dir" ]; then
    "$here/estimate.sh" "${options[@]}" --vtln-dir "$vtln_dir" --model-dir "$ali_dir" \
      "$data" "$dir/vtln"
  else
    if search_needs alignments; then options+=(--ali-dir "$ali_dir" --lang "$lang"); fi
    "$here/train_reference.sh" "${options[@]}" --train-opts "$train_opts" --model-dir "$ali_dir" \
      "$data" "$dir/vtln"
  fi
fi

if [ "$stage" -le 1 ]; then
  "$here/make_data.sh" "${jobs[@]}" "$data" "$dir/vtln" "$dir/data"
fi

if [ "$stage" -le 2 ]; then
  # By default the features stay those of <ali-dir>, which Kaldi's trainers do not look up.
  features=(--cmd "$cmd")
  if [ -z "$trainer" ]; then
    if [ -f "$ali_dir/final.mat" ]; then
      trainer=steps/train_lda_mllt.sh context=splice
    else
      trainer=steps/train_deltas.sh context=delta
    fi
    for name in cmvn "$context"; do
      if [ -f "$ali_dir/${name}_opts" ]; then
        features+=("--$name-opts" "$(cat "$ali_dir/${name}_opts")")
      fi
    done
  fi
  eval "features+=($trainer_opts)" # Its values may be quoted: --realign-iters '5 10'.
  "$trainer" "${features[@]}" "$leaves" "$gaussians" "$dir/data" "$lang" "$ali_dir" "$dir"
fi
