#!/usr/bin/env bash
# Writes a data directory of normalised features, in parallel jobs.
set -euo pipefail

stage=0
nj=4
cmd=run.pl
apply_opts=

help_message="Usage: $0 [options] <data-dir> <out-dir> <new-data-dir>
 e.g.: $0 data/test exp/vtln_test data/test_vtln
<data-dir> has features or audio, and <out-dir> is from estimate.sh or train_reference.sh.
Any Kaldi script runs on <new-data-dir>.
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
require_speakers "$data" "$nj"
choose_staging "$data" "$new"
keep_jobs_in "$new"
split_by_speaker "$data" "$nj"

reads=$(read_with_split "$data")
if [[ $apply_opts =~ --spectrum|--config ]] || vtln_opts=--as-in=$transforms search_needs audio; then
  reads+=" $split/JOB/wav.scp $split/JOB/segments"
fi
jobs=(--reads="$reads" --writes="$staged/data/JOB" JOB=1:"$nj" "$new/log/apply.JOB.log"
  "${apply[@]}" "$split/JOB" "$transforms" "$staged/data/JOB")
if [ -d "$staged" ]; then jobs_are_checked=true; fi
if must_run 0 "--nj $nj" "--apply-opts $apply_opts" "$data"/{utt2spk,feats.scp,cmvn.scp} \
  "$transforms"/{summary.json,spk2warp,utt2warp}; then
  step_done 0 # Each job has a record of its own.
  run "${jobs[@]}"
elif [ "$stage" -le 1 ]; then
  exit_if_published "$data" "$new"
  require_finished 0 "${jobs[@]}"
fi

if [ "$stage" -le 1 ]; then
  for job in $(seq "$nj"); do
    [ -f "$staged/data/$job/feats.scp" ] || die "job $job did not finish; run from --stage 0"
  done
  start_data_dir "$data" "$staged"
  for table in cmvn.scp feats.scp; do
    sort "$staged"/data/*/"$table" >"$staged/$table"
  done
  if is_audio "$data"; then
    rm -rf "$staged/conf"
    cp -R "$staged/data/1/conf" "$staged"
    drop_unreadable "$staged"
  fi
  publish "$new"
fi

utils/summarize_warnings.pl "$new/log"
echo "$0: wrote the normalised features of $data to $new"
