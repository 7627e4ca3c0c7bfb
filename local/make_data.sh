#!/usr/bin/env bash
# Writes a data directory of normalised features, in parallel jobs.
set -euo pipefail

stage=0
nj=4
cmd=run.pl
apply_opts=

help_message="Usage: $0 [options] <data-dir> <out-dir> <new-data-dir>
 e.g.: $0 data/test exp/vtln_test data/test_vtln
<out-dir> is from estimate.sh or train_reference.sh. Any Kaldi script runs on <new-data-dir>.
  --apply-opts <string>  options of 'kaldi-vtln apply'
  --nj <n>, --cmd <runner>, --stage <0: write the features, 1: index them>"

num_args=3
# shellcheck source=local/common.sh
. "$(dirname "$0")/common.sh"
data=$1
transforms=$2
new=$3

require_unwarped "$data"
require_files "$transforms/summary.json"
require_replaceable "$data" "$new"
read -ra apply <<<"kaldi-vtln apply $apply_opts"
split_by_speaker "$data" "$nj"

if [ "$stage" -le 0 ]; then
  start_data_dir "$data" "$new"
  run JOB=1:"$nj" "$new/log/apply.JOB.log" \
    "${apply[@]}" "$data/split$nj/JOB" "$transforms" "$new/data/JOB"
fi

if [ "$stage" -le 1 ]; then
  for job in $(seq "$nj"); do require_files "$new/data/$job/feats.scp"; done
  # feats.scp comes last: without it, no script mistakes an unfinished directory for a whole one.
  sort "$new"/data/*/cmvn.scp >"$new/cmvn.scp"
  sort "$new"/data/*/feats.scp >"$new/feats.scp.partial"
  mv "$new/feats.scp.partial" "$new/feats.scp"
fi

utils/summarize_warnings.pl "$new/log"
echo "$0: wrote the normalised features of $data to $new"
