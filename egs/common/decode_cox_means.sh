#!/usr/bin/env bash
# Decodes each speaker with a model of their own, whose means Cox's shift has moved.
set -euo pipefail

nj=4
cmd=run.pl
transform_dir=
acwt=0.083333
beam=13.0
lattice_beam=6.0
max_active=7000

# shellcheck source=/dev/null
. ./path.sh
# shellcheck source=/dev/null
. utils/parse_options.sh
if [ $# -ne 3 ] || [ ! -f "$transform_dir/mean_trans.ark" ]; then
  echo "Usage: $0 --transform-dir <out-dir of --method=cox> <graph-dir> <data-dir> <decode-dir>" >&2
  echo "For a system on default deltas. Other options are those of steps/decode.sh." >&2
  exit 1
fi
graph=$1
data=$2
dir=$3

speakers=$(awk 'END { print NR }' "$data/spk2utt")
utils/split_data.sh "$data" "$speakers"
split=$data/split$speakers/JOB
mkdir -p "$dir"
echo "$speakers" >"$dir/num_jobs"

read -ra runner <<<"$cmd"
"${runner[@]}" --max-jobs-run "$nj" JOB=1:"$speakers" "$dir/log/decode.JOB.log" \
  set -o pipefail \; read -r speaker _ '<' "$split/spk2utt" '&&' \
  kaldi-vtln adapt-model "$transform_dir" "\"\$speaker\"" \
  "$(dirname "$dir")/final.mdl" "$dir/JOB.mdl" '&&' \
  apply-cmvn "--utt2spk=ark:$split/utt2spk" "scp:$split/cmvn.scp" "scp:$split/feats.scp" ark:- \| \
  add-deltas ark:- ark:- \| \
  gmm-latgen-faster "--acoustic-scale=$acwt" "--beam=$beam" "--lattice-beam=$lattice_beam" \
  "--max-active=$max_active" --allow-partial=true "$dir/JOB.mdl" "$graph/HCLG.fst" ark:- ark:- \| \
  gzip -c '>' "$dir/lat.JOB.gz"
rm "$dir"/*.mdl
local/score.sh --cmd "$cmd" "$data" "$graph" "$dir"
