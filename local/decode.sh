#!/usr/bin/env bash
# Decodes, estimates each speaker's transform from the result, and decodes again. The second pass is
# a new search: the first pass's lattices often lack the right words.
set -euo pipefail

stage=0
nj=4
cmd=run.pl
first_pass=true
si_dir=
vtln_dir=
vtln_opts=
posteriors=false
acwt=
decoder=
decode_opts=
first_pass_opts=
scoring_opts=
skip_scoring=false

help_message="Usage: $0 [options] <graph-dir> <data-dir> <decode-dir>
 e.g.: $0 exp/tri2_vtln/graph data/test exp/tri2_vtln/decode_test
Takes the arguments of steps/decode.sh, and any GMM system, trained with VTLN or not. Beside the
lattices, <decode-dir> gets vtln/ (the transforms) and data/ (the normalised data directory). The
first pass goes to <decode-dir>.pass1, and is normalised by the reference if there is one.
  --first-pass <bool>         if false, normalise by the reference alone and decode once ($first_pass)
  --si-dir <dir>              use this existing decode as the first pass
  --vtln-dir <dir>            the reference (the one that train.sh left with the model)
  --vtln-opts <string>        options of 'kaldi-vtln estimate', after those given to train.sh
  --posteriors <bool>         estimate from lattice posteriors, not best paths ($posteriors)
  --acwt <float>              acoustic scale, for decoding and for reading the lattices
  --decoder <script>          steps/decode_fmllr.sh if there is a final.alimdl, else steps/decode.sh
  --decode-opts <string>      options of both passes, e.g. '--beam 11'
  --first-pass-opts <string>  further options of the first pass
  --scoring-opts <string>, --skip-scoring <bool>, --nj <n>, --cmd <runner>
  --stage <0: normalise by the reference, 1: first pass, 2: estimate, 3: last pass>"

num_args=3
# shellcheck source=local/common.sh
. "$(dirname "$0")/common.sh"
graph=$1
data=$2
dir=${3%/}
model_dir=$(dirname "$dir")

require_unwarped "$data"
require_files "$graph/HCLG.fst" "$model_dir/final.mdl"
inherit_from "$model_dir"
if ! $first_pass; then
  [ -n "$vtln_dir" ] || die "--first-pass false needs a reference: give --vtln-dir"
  [ -z "$si_dir" ] || die "--first-pass false and --si-dir contradict each other"
fi
split_by_speaker "$data" "$nj"

first_model=$model_dir/final.mdl
if [ -f "$model_dir/final.alimdl" ]; then
  first_model=$model_dir/final.alimdl
  decoder=${decoder:-steps/decode_fmllr.sh}
fi
options=(--nj "$nj" --cmd "$cmd" --skip-scoring "$skip_scoring" --scoring-opts "$scoring_opts"
  ${acwt:+--acwt "$acwt"})
eval "options+=($decode_opts)" # Its values may be quoted.

if $first_pass && [ -z "$si_dir" ]; then
  si_dir=$dir.pass1
  first_data=$data
  if [ -n "$vtln_dir" ]; then
    first_data=$si_dir/data
    if [ "$stage" -le 0 ]; then
      normalise "$data" "$si_dir" --vtln-dir "$vtln_dir" --model-dir "$model_dir"
    fi
  fi
  if [ "$stage" -le 1 ]; then
    first_options=("${options[@]}" --model "$first_model")
    eval "first_options+=($first_pass_opts)"
    rm -f "$si_dir"/lat.*.gz
    steps/decode.sh "${first_options[@]}" "$graph" "$first_data" "$si_dir"
  fi
fi

if [ "$stage" -le 2 ]; then
  if $first_pass; then
    normalise "$data" "$dir" --ali-dir "$si_dir" --lang "$graph" --posteriors "$posteriors" \
      --acwt "$acwt" --vtln-dir "$(reference_beside_alignments)"
  else
    normalise "$data" "$dir" --vtln-dir "$vtln_dir" --model-dir "$model_dir"
  fi
fi

if [ "$stage" -le 3 ]; then
  rm -f "$dir"/lat.*.gz # Scoring would read those of an earlier run with more jobs too.
  "${decoder:-steps/decode.sh}" "${options[@]}" "$graph" "$dir/data" "$dir"
fi
