#!/usr/bin/env bash
# Trains a small online i-vector extractor, and extracts the i-vectors of its training data.
set -euo pipefail

nj=2
cmd=run.pl
gaussians=64
dim=30

# shellcheck source=/dev/null
. utils/parse_options.sh
if [ $# -ne 2 ]; then
  echo "Usage: $0 [--nj <n>] [--cmd <runner>] <hires-data-dir> <dir>" >&2
  echo "Writes <dir>/extractor and <dir>/ivectors." >&2
  exit 1
fi
data=$1
dir=$2
online=steps/online/nnet2
jobs=(--nj "$nj" --cmd "$cmd")

rm -rf "$dir"/{quarter,pca,ubm,extractor,pairs,ivectors}
utils/subset_data_dir.sh "$data" $(($(wc -l <"$data/utt2spk") / 4)) "$dir/quarter"
$online/get_pca_transform.sh --cmd "$cmd" --splice-opts "--left-context=3 --right-context=3" \
  "$dir/quarter" "$dir/pca"
$online/train_diag_ubm.sh "${jobs[@]}" --num-threads 1 --num-frames 100000 --num-gselect 15 \
  "$dir/quarter" "$gaussians" "$dir/pca" "$dir/ubm"

# Two utterances to a speaker: the network then sees i-vectors as rough as those at the start of a call.
utils/data/modify_speaker_info.sh --utts-per-spk-max 2 "$data" "$dir/pairs"
$online/train_ivector_extractor.sh "${jobs[@]}" --num-threads 1 --num-processes 1 --ivector-dim "$dim" \
  --num-iters 4 --subsample 3 "$data" "$dir/ubm" "$dir/extractor"
$online/extract_ivectors_online.sh "${jobs[@]}" "$dir/pairs" "$dir/extractor" "$dir/ivectors"
