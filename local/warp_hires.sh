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
(in unwarped/) are kept in <hires-data-dir>/vtln. A second run starts from those, and keeps
your changes to the other tables. A <hires-data-dir> that has only audio gets features, unless --audio
is true. Their config is the one in --vtln-opts or in its conf/, or else the recipe's conf/mfcc_hires.conf
or conf/mfcc.conf.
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
if $audio || is_audio "$hires"; then table=wav.scp; fi
require_files "$hires/$table" "$hires/utt2spk" "$hires/spk2utt"
if $audio && [ -f "$hires/feats.scp" ] && [ ! -f "$hires/conf/mfcc.conf" ]; then
  die "$hires has no conf/mfcc.conf to make its features again with; run this before they are made"
fi
is_childlike() { grep -qsF /vtln_childlike/audio/ "$1"/{,vtln/unwarped/}wav.scp; }
if [ ! "$data" -ef "$hires" ] && is_childlike "$hires" && ! is_childlike "$data"; then
  die "$hires has child-like voices, which the warps of $data do not fit; leave out $data"
fi
linked_dirs=(unwarped computed warps audio features written)
restore_result "$work" # after a kill
if [ -e "$work" ] && [ ! -d "$work/warps" ]; then die "$work exists, and this script did not make it"; fi

# copy_tables <from-dir> <to-dir>: copies the tables that normalisation may change.
copy_tables() {
  local file
  for file in "$1"/{utt2*,spk2*,reco2*,text,segments,{wav,vad,cmvn,feats}.scp}; do
    if [ -f "$file" ]; then cat "$file" >"$2/${file##*/}"; fi
  done
}

# points_into <dir> <scp>...
points_into() { [ -d "$1" ] && grep -qsF "$(cd "$1" && pwd -P)/" "${@:2}"; }

# has_only_lines_of <table> <other table>
has_only_lines_of() { [ -f "$2" ] && [ -z "$(comm -23 <(sort "$1") <(sort "$2"))" ]; }

# back_up <table of $hires>
back_up() {
  local number=1
  while [ -e "$hires/.vtln_backup/$number" ]; do number=$((number + 1)); done
  mkdir -p "$hires/.vtln_backup/$number"
  cp -p "$1" "$hires/.vtln_backup/$number"
  warn "$1 was computed again since the last run; it is saved in $hires/.vtln_backup/$number"
}

# unwarp_table <name> <written-dir>: prints what a table of $hires would hold if the last run, which left
# the tables of <written-dir>, had not been made. So the user's changes since then are kept.
unwarp_table() {
  local name=$1 present=$hires/$1 written=$2/$1 original=$work/unwarped/$1
  if cmp -s "$present" "$written" || cmp -s "$present" "$original"; then
    cat "$original"
  elif ! is_among "$name" "feats.scp cmvn.scp wav.scp segments utt2dur" && [[ $name != reco2* ]]; then
    cat "$present"
  elif has_only_lines_of "$written" "$original"; then # The last run did not change this one either.
    cat "$present"
  elif has_only_lines_of "$present" "$written"; then
    utils/filter_scp.pl "$present" "$original"
  elif is_among "$name" "feats.scp cmvn.scp utt2dur reco2dur" && ! points_into "$work" "$present"; then
    back_up "$present"
    cat "$original"
  else
    die "$present was changed after it was normalised, and this run would overwrite that;" \
      "make the change in $original, and copy $written over $present"
  fi
}

# unwarp_tables <dir>: undoes the last run in a copy of the tables of $hires.
unwarp_tables() {
  local file name written=$work/written
  if [ ! -d "$written" ]; then # Earlier releases kept no copy.
    written=$work/features
    if points_into "$work/audio" "$hires/wav.scp"; then written=$work/audio; fi
  fi
  rm -f "$1"/{feats,cmvn}.scp
  for file in "$work/unwarped"/{utt2*,spk2*,reco2*,text,segments,{wav,vad,cmvn,feats}.scp}; do
    name=${file##*/}
    [ -f "$file" ] || continue
    if [ -f "$hires/$name" ]; then
      unwarp_table "$name" "$written" >"$1/$name"
    elif is_among "$name" "feats.scp cmvn.scp"; then
      cp "$file" "$1"
    fi
  done
  for name in feats.scp cmvn.scp; do # for is_stale
    if [ -f "$1/$name" ]; then touch -r "$work/unwarped/$name" "$1/$name"; fi
  done
}

# replace_tables <from-dir>: gives $hires that directory's audio, or features, or both. All that can fail
# is done in copies, before the first table of $hires is touched.
replace_tables() {
  rm -rf "$work"/{written,incoming}
  mkdir "$work"/{written,incoming}
  copy_tables "$work/unwarped" "$work/written"
  rm -f "$work/written"/{feats,cmvn}.scp
  copy_tables "$1" "$work/written"
  utils/fix_data_dir.sh "$work/written"
  copy_tables "$work/written" "$work/incoming"
  trap '' HUP INT TERM
  rm -rf "$hires"/split[0-9]* "$hires"/{feats,cmvn}.scp
  mv "$work/incoming"/* "$hires"
  rmdir "$work/incoming"
}

jobs_for() { awk -v nj="$nj" 'END { print NR < nj ? NR : nj }' "$1/spk2utt"; }
width() { feat-to-dim --print-args=false "scp:$1/feats.scp" -; }

# is_stale <scp>: whether an archive that it names has been written since.
is_stale() {
  local archive
  while read -r archive; do
    if [ "$archive" -nt "$1" ]; then return 0; fi
  done < <(awk '{ sub(/:[0-9]+(\[.*)?$/, "", $2) } !seen[$2]++ { print $2 }' "$1" 2>/dev/null)
  return 1
}

is_rerun=false
if [ -d "$work/unwarped" ] && points_into "$work" "$hires"/{feats,wav}.scp; then
  if { ! $audio || [ "$data" -ef "$hires" ]; } && is_stale "$work/unwarped/feats.scp"; then
    die "$hires is normalised, and new features have replaced its unwarped ones; copy it again from its source"
  fi
  echo "$0: $hires is from an earlier run, so this starts from $work/unwarped"
  is_rerun=true
fi
if [ "$stage" -le 0 ]; then require_unwarped "$data"; fi

# The tables of $hires stay as they are until the end, and what they point to is put back after a failure.
mkdir -p "$work/warps"
keep_jobs_in "$work"
rm -rf "$work/unwarped.partial"
start_data_dir "$hires" "$work/unwarped.partial"
copy_tables "$hires" "$work/unwarped.partial"
if $is_rerun; then
  unwarp_tables "$work/unwarped.partial"
  protect_result "$work" unwarped
else
  rm -rf "$work/.vtln_unfinished"
fi
rm -rf "$work/unwarped"
mv "$work/unwarped.partial" "$work/unwarped"
if ! $audio && { is_audio "$work/unwarped" || points_into "$work/computed" "$work/unwarped/feats.scp"; }; then
  own_opts= # With a <data-dir>, a config in --vtln-opts is that one's.
  if [ "$data" -ef "$hires" ]; then own_opts=$vtln_opts; fi
  vtln_opts=$own_opts find_hires_config "$hires" "$work/config_from_recipe"
  compute_features "$work/unwarped" "$work/computed" "$work/log" "$(jobs_for "$hires")"
  copy_tables "$work/computed" "$work/unwarped"
  cp -R "$work/computed"/{conf,frame_shift} "$work/unwarped"
elif $is_rerun && is_stale "$work/unwarped/cmvn.scp" && ! is_stale "$work/unwarped/feats.scp"; then
  # steps/compute_cmvn_stats.sh on $hires has put the normalised features' statistics in the same archive.
  run_stock "$work/log" steps/compute_cmvn_stats.sh "$work/unwarped" "$work/log" "$work/cmvn"
fi
if [ "$data" -ef "$hires" ]; then data=$work/unwarped; fi

steps=$work/.vtln_steps
# The utterances may change between the steps, since apply stops at a speaker who has no transform.
if must_run 0 "$data"/{wav,feats}.scp "--target $target" "--vtln-opts $vtln_opts" \
  ${vtln_dir:+"$vtln_dir/reference.npz"}; then
  "$here/estimate.sh" --nj "$(jobs_for "$data")" --cmd "$cmd" --target "$target" --vtln-dir "$vtln_dir" \
    --vtln-opts "$vtln_opts" "$data" "$work/warps"
  step_done 0
fi

if $audio; then
  # Kaldi's scripts would write into these, which the earlier result shares.
  made_by_kaldi=("$work/audio"/{data,conf,.backup,feats.scp,cmvn.scp,frame_shift,utt2dur,utt2num_frames})
  rm -rf "${made_by_kaldi[@]}"
  # One job, as several speakers may share a recording.
  run --guarded=true --reads="$work/unwarped/wav.scp" --writes="$work/audio" \
    --num-threads "$nj" "$work/log/apply.log" \
    kaldi-vtln apply --audio "--num-threads=$nj" "$work/unwarped" "$work/warps" "$work/audio"
  if [ -f "$hires/feats.scp" ]; then
    rm -rf "${made_by_kaldi[@]}"
    run_step "$work/audio/log" steps/make_mfcc.sh --nj "$(jobs_for "$hires")" \
      --mfcc-config "$hires/conf/mfcc.conf" "$work/audio"
    run_stock "$work/audio/log" steps/compute_cmvn_stats.sh "$work/audio"
    if grep -qE '/raw_(fbank|plp)_[^/]*$' "$hires/feats.scp" ||
      [ "$(width "$hires")" != "$(width "$work/audio")" ]; then
      die "$hires has other features than the MFCCs of its conf/mfcc.conf; run this before they are made"
    fi
  fi
  replace_tables "$work/audio"
else
  "$here/make_data.sh" --nj "$(jobs_for "$hires")" --cmd "$cmd" --apply-opts "$apply_opts --compress" \
    "$work/unwarped" "$work/warps" "$work/features"
  replace_tables "$work/features"
  if points_into "$work/computed" "$work/unwarped/feats.scp"; then
    cp -R "$work/computed"/{conf,frame_shift} "$hires"
  fi
fi
echo "$0: normalised $hires by the transforms in $work/warps"
