#!/usr/bin/env bash
# Computes features from the audio with estimated warps, through steps/make_mfcc.sh or one of its kin.
set -euo pipefail

stage=0
nj=4
cmd=run.pl
extractor=

help_message="Usage: $0 [options] <data-dir> <out-dir> <new-data-dir>
 e.g.: $0 --mfcc-config conf/mfcc_hires.conf data/test exp/vtln_test data/test_vtln_hires
Only the warps in <out-dir> are used, so the front end may differ from the one they came from.
Takes the options of the extractor, such as --mfcc-config, --fbank-config, --plp-config and --compress.
  --extractor <script>  steps/make_mfcc.sh, or else the first of steps/make_{fbank,plp}.sh and the
                        _pitch scripts that takes the options given
  --config <file>, --nj <n>, --cmd <runner>, --stage <0: features, 1: CMVN statistics>"

num_args=3
stands_in=true
# shellcheck source=local/common.sh
. "$(dirname "$0")/common.sh"
data=$1
transforms=$2
new=$3

extractors=(steps/make_{mfcc,fbank,plp}.sh steps/make_{mfcc,fbank,plp}_pitch.sh steps/make_mfcc_pitch_online.sh)
if [ -n "$extractor" ]; then extractors=("$extractor"); fi
read_stock_options "" "${extractors[@]}"
choose_script "${extractors[@]}"
for kind in mfcc fbank plp ""; do
  if takes "$script" "${kind}_config"; then break; fi
done
[ -n "$kind" ] || die "$script has no --mfcc-config, --fbank-config or --plp-config"
given=said_${kind}_config
feature_config=${!given:-$(default_of "$script" "${kind}_config")}

require_unwarped "$data"
require_files "$data/wav.scp" "$feature_config"
require_replaceable "$data" "$new"
if [ -f "$transforms/utt2warp" ]; then
  table=utt2warp keys=$data/utt2spk
else
  table=spk2warp keys=$data/spk2utt
fi
require_files "$transforms/$table"
missing=$(utils/filter_scp.pl --exclude "$transforms/$table" "$keys" | awk 'NR == 1 { print $1 }')
[ -z "$missing" ] || die "$transforms/$table has no warp for $missing; estimate on $data"

choose_staging "$data" "$new"
keep_jobs_in "$new"
staged=$(cd "$new" && pwd -P)${staged#"$new"} # Kaldi writes this into its scp files, for publish to find.

if must_run 0 "$data"/{utt2spk,wav.scp,segments} "$transforms/$table" "$feature_config" \
  "--extractor $script"; then
  if ! with_knees=$(kaldi-vtln warp-config --print-args=false "--$kind-config=$feature_config"); then
    warn "could not check the knees in $feature_config, so Kaldi gets it as it is"
    with_knees=$(cat "$feature_config")
  fi
  start_data_dir "$data" "$staged"
  ln -s ../../log "$staged/log"
  rm -f "$staged/utt2num_frames" "$staged"/conf/{mfcc,fbank,plp,pitch,online_pitch}.conf
  mkdir "$staged/data"
  echo "$with_knees" >"$staged/data/$kind.conf"
  if [ "$table" = spk2warp ] && [ "$kind" != mfcc ]; then # Only compute-mfcc-feats takes a spk2warp.
    utils/apply_map.pl -f 2 "$transforms/spk2warp" <"$data/utt2spk" >"$staged/utt2warp"
  else
    utils/filter_scp.pl "$keys" "$transforms/$table" >"$staged/$table"
  fi
  printf -v "$given" %s "$staged/data/$kind.conf"
  options_for "$script"
  run_step "$new/log" "$script" --nj "$nj" "${options[@]}" "$staged"
  drop_unreadable "$staged"
  step_done 0
fi

if [ "$stage" -le 1 ]; then
  exit_if_published "$data" "$new"
  kaldi-vtln mark --print-args=false "$staged"
  run_stock "$new/log" steps/compute_cmvn_stats.sh "$staged"
  publish "$new"
fi
