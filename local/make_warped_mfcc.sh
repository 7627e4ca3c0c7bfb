#!/usr/bin/env bash
# Computes MFCCs from the audio with estimated warps, through Kaldi's steps/make_mfcc.sh.
set -euo pipefail

stage=0
nj=4
cmd=run.pl
mfcc_config=

help_message="Usage: $0 [options] <data-dir> <out-dir> <new-data-dir>
 e.g.: $0 --mfcc-config conf/mfcc_hires.conf data/test exp/vtln_test data/test_vtln_hires
Only the warps in <out-dir> are used, so the front end may differ from the one they came from.
  --mfcc-config <file>  as for steps/make_mfcc.sh
  --nj <n>, --cmd <runner>, --stage <0: MFCCs, 1: CMVN statistics>"

num_args=3
# shellcheck source=local/common.sh
. "$(dirname "$0")/common.sh"
data=$1
transforms=$2
new=$3

require_unwarped "$data"
require_files "$data/wav.scp" ${mfcc_config:+"$mfcc_config"}
require_replaceable "$data" "$new"
if [ -f "$transforms/utt2warp" ]; then
  table=utt2warp keys=$data/utt2spk
else
  table=spk2warp keys=$data/spk2utt
fi
require_files "$transforms/$table"
missing=$(utils/filter_scp.pl --exclude "$transforms/$table" "$keys" | awk 'NR == 1 { print $1 }')
[ -z "$missing" ] || die "$transforms/$table has no warp for $missing; estimate on $data"

if [ "$stage" -le 0 ]; then
  start_data_dir "$data" "$new"
  rm -f "$new/utt2num_frames"
  utils/filter_scp.pl "$keys" "$transforms/$table" >"$new/$table"
  steps/make_mfcc.sh --nj "$nj" --cmd "$cmd" ${mfcc_config:+--mfcc-config "$mfcc_config"} "$new"
fi

if [ "$stage" -le 1 ]; then
  steps/compute_cmvn_stats.sh "$new"
fi
