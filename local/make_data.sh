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
choose_staging "$data" "$new"

if must_run 0 "--nj $nj" "--apply-opts $apply_opts" "$data"/{utt2spk,feats.scp,cmvn.scp} \
  "$transforms"/{summary.json,spk2warp,utt2warp}; then
  step_done 0 # The next step sees for itself whether each job has finished.
  run JOB=1:"$nj" "$new/log/apply.JOB.log" \
    "${apply[@]}" "$data/split$nj/JOB" "$transforms" "$staged/data/JOB"
fi

if [ "$stage" -le 1 ]; then
  exit_if_published "$data" "$new"
  for job in $(seq "$nj"); do
    [ -f "$staged/data/$job/feats.scp" ] || die "job $job did not finish; run from --stage 0"
  done
  start_data_dir "$data" "$staged"
  for table in cmvn.scp feats.scp; do
    sort "$staged"/data/*/"$table" >"$staged/$table"
  done
  publish "$new"
fi

utils/summarize_warnings.pl "$new/log"
echo "$0: wrote the normalised features of $data to $new"
