#!/usr/bin/env bash
# Normalises the high-resolution data of a neural recipe where it lies, so that the i-vector, training
# and decoding scripts that follow need no change.
set -euo pipefail

stage=0
nj=4
cmd=run.pl
target=
vtln_dir=
vtln_opts=
audio=false
fmllr=false

help_message="Usage: $0 [options] [<data-dir>] <hires-data-dir>
 e.g.: $0 --fmllr true --vtln-dir exp/vtln_hires data/train_sp_hires
       $0 --vtln-dir exp/vtln data/train_sp data/train_sp_hires
       $0 --target adults --audio true data/test data/test_hires
Normalises <hires-data-dir>. For the fewest errors, give --fmllr true for training and test data alike.
With a <data-dir>, whose front end may be any other, the warps are estimated on that; a speed-perturbed
speaker who is not in it gets the warp of the original. The transforms, the new data and the old tables
(in unwarped/) are kept in <hires-data-dir>/vtln. A second run starts from those.
  --vtln-dir <dir>      target: a reference from train_reference.sh, for the features that are estimated on
  --target <voice>      target: a built-in voice (adults, men, women or children)
  --fmllr <bool>        follow each warp with a whole matrix, as --method=bli+fmllr does ($fmllr)
  --audio <bool>        point wav.scp at warped audio, and make any MFCCs again from it; if false,
                        multiply the stored features by each warp's matrix ($audio)
  --vtln-opts <string>  options of 'kaldi-vtln estimate'
  --nj <n>, --cmd <runner>, --stage <0: estimate, 1: apply>"

num_args=2 fewest_args=1
# shellcheck source=local/common.sh
. "$(dirname "$0")/common.sh"
data=$1
hires=${2:-$1}
hires=${hires%/}
work=$hires/vtln

apply_opts=--warp-only
if $fmllr; then
  ! $audio || die "--fmllr transforms features, and audio takes only a warp; leave out --audio or --fmllr"
  [ "$data" -ef "$hires" ] || die "--fmllr is estimated on the features that it transforms; leave out $data"
  vtln_opts="--method=bli+fmllr $vtln_opts" apply_opts=--norm-means=false
fi
case ${target:+target}${vtln_dir:+reference} in
  target | reference) ;;
  *) die "give --vtln-dir or --target, and the same one for training and test data" ;;
esac
table=feats.scp
if $audio; then table=wav.scp; fi
require_files "$hires/$table" "$hires/utt2spk" "$hires/spk2utt"
if $audio && [ -f "$hires/feats.scp" ] && [ ! -f "$hires/conf/mfcc.conf" ]; then
  die "$hires has no conf/mfcc.conf to make its features again with; run this before they are made"
fi
is_childlike() { grep -qsF /vtln_childlike/audio/ "$1"/{,vtln/unwarped/}wav.scp; }
if [ ! "$data" -ef "$hires" ] && is_childlike "$hires" && ! is_childlike "$data"; then
  die "$hires has child-like voices, which the warps of $data do not fit; leave out $data"
fi
if [ -e "$work" ] && [ ! -d "$work/warps" ]; then die "$work exists, and this script did not make it"; fi

# replace_tables <from-dir>: gives $hires that directory's audio, or features, or both.
replace_tables() {
  local file
  rm -rf "$hires"/split[0-9]* "$hires"/{feats,cmvn}.scp
  for file in "$1"/{utt2*,spk2*,reco2*,text,segments,{wav,vad,cmvn,feats}.scp}; do
    if [ -f "$file" ]; then cp "$file" "$hires"; fi
  done
}

# keep_tables <to-dir>
keep_tables() {
  rm -rf "$1.partial"
  start_data_dir "$hires" "$1.partial"
  for file in "$hires"/{feats,cmvn}.scp; do
    if [ -f "$file" ]; then cp "$file" "$1.partial"; fi
  done
  rm -rf "$1"
  mv "$1.partial" "$1"
}

jobs_for() { awk -v nj="$nj" 'END { print NR < nj ? NR : nj }' "$1/spk2utt"; }
width() { feat-to-dim --print-args=false "scp:$1/feats.scp" -; }

# is_stale <feats.scp>: whether an archive that it names has been written since.
is_stale() {
  local archive
  while read -r archive; do
    if [ "$archive" -nt "$1" ]; then return 0; fi
  done < <(awk '{ sub(/:[0-9]+(\[.*)?$/, "", $2) } !seen[$2]++ { print $2 }' "$1" 2>/dev/null)
  return 1
}

if [ -d "$work/unwarped" ] && grep -qsF "$(cd "$work" && pwd -P)/" "$hires"/{feats,wav}.scp; then
  if { ! $audio || [ "$data" -ef "$hires" ]; } && is_stale "$work/unwarped/feats.scp"; then
    die "$hires is normalised, and new features have replaced its unwarped ones; copy it again from its source"
  fi
  echo "$0: $hires is from an earlier run, so this starts from $work/unwarped"
  replace_tables "$work/unwarped"
fi

if [ "$stage" -le 0 ]; then
  mkdir -p "$work/warps"
  require_unwarped "$data"
  "$here/estimate.sh" --nj "$(jobs_for "$data")" --cmd "$cmd" --target "$target" --vtln-dir "$vtln_dir" \
    --vtln-opts "$vtln_opts" "$data" "$work/warps"
fi

keep_tables "$work/unwarped"
if $audio; then
  # One job, as several speakers may share a recording.
  run --num-threads "$nj" "$work/log/apply.log" \
    kaldi-vtln apply --audio "--num-threads=$nj" "$work/unwarped" "$work/warps" "$work/audio"
  if [ -f "$hires/feats.scp" ]; then
    run_stock "$work/audio/log" steps/make_mfcc.sh --nj "$(jobs_for "$hires")" --cmd "$cmd" \
      --mfcc-config "$hires/conf/mfcc.conf" "$work/audio"
    run_stock "$work/audio/log" steps/compute_cmvn_stats.sh "$work/audio"
    if grep -qE '/raw_(fbank|plp)_[^/]*$' "$hires/feats.scp" || [ "$(width "$hires")" != "$(width "$work/audio")" ]; then
      die "$hires has other features than the MFCCs of its conf/mfcc.conf; run this before they are made"
    fi
  fi
  replace_tables "$work/audio"
else
  "$here/make_data.sh" --nj "$(jobs_for "$hires")" --cmd "$cmd" --apply-opts "$apply_opts --compress" \
    "$work/unwarped" "$work/warps" "$work/features"
  replace_tables "$work/features"
fi
utils/fix_data_dir.sh "$hires"
echo "$0: normalised $hires by the transforms in $work/warps"
