# shellcheck shell=bash
# How a stage makes features for Kaldi's scripts, when it is given a data directory that has only audio.
# They go to the stage's own output. common.sh sources this.
# shellcheck disable=SC2154

# is_audio <data-dir>
is_audio() { [ ! -f "$1/feats.scp" ]; }

# Prints the --mfcc-config, --fbank-config or --plp-config in $vtln_opts or in a --config there, if any.
named_config() {
  local options=$vtln_opts config
  if [[ " $options" =~ \ --config(=|\ +)([^ ]+) ]]; then
    config=${BASH_REMATCH[2]}
    if [ -f "$config" ]; then options="$(sed 's/#.*//' "$config" | tr '[:space:]' ' ') $options"; fi
  fi
  sed -nE 's/^(.* )?--(mfcc|fbank|plp)[-_]config(=| +)([^ ]+).*/--\2-config=\4/p' <<<"$options"
}

# A config describes the features, which every step must agree on. So if only $train_opts names one, this
# adds it to $vtln_opts.
share_training_config() {
  local named
  named=$(vtln_opts=$train_opts named_config)
  if [ -n "$named" ] && [ -z "$(named_config)" ]; then vtln_opts+="${vtln_opts:+ }$named"; fi
}

# find_config <place>...: sets $feature_kind and $feature_config to the config in $vtln_opts, or else to the
# one in the first place that has any. A place is a directory of configs, or one config of MFCCs. If there is
# none, $feature_config is empty. $feature_pitch is the config of pitch that was saved beside it, if any.
find_config() {
  local place kind named
  named=$(named_config)
  feature_config=${named#*=} feature_kind=${named%%-config=*} feature_pitch=
  feature_kind=${feature_kind#--}
  for place; do
    [ -z "$feature_config" ] || return 0
    if [ -f "$place" ]; then feature_kind=mfcc feature_config=$place; fi
    for kind in mfcc fbank plp; do
      [ -f "$place/$kind.conf" ] || continue
      if [ -z "$feature_config" ]; then
        feature_kind=$kind feature_config=$place/$kind.conf
      elif [ "$place" != conf ]; then # A recipe has configs for many purposes, and its GMMs use MFCCs.
        die "either $feature_config or $place/$kind.conf could be the config of the features;" \
          "name the right one, as in --vtln-opts --$kind-config=$place/$kind.conf"
      fi
    done
    if [ -n "$feature_config" ] && [ "$place" != conf ]; then
      for kind in online_pitch pitch; do
        if [ -f "$place/$kind.conf" ]; then feature_pitch=$place/$kind.conf; fi
      done
    fi
  done
}

# find_hires_config <data-dir> <note>: find_config for a directory that gets a copy of the config, which must
# not hide a later change to the recipe's. The file <note> keeps the config if it was the recipe's.
find_hires_config() {
  if cmp -s "$2" <(cat "$1"/conf/{mfcc,fbank,plp}.conf 2>/dev/null); then
    find_config conf/mfcc_hires.conf conf "$1/conf"
  else
    find_config "$1/conf" conf/mfcc_hires.conf conf
  fi
  rm -f "$2"
  if [[ $feature_config == conf/* && -z $(named_config) ]]; then cat "$feature_config" >"$2"; fi
}

require_config() {
  [ -n "$feature_config" ] || die "$1 has no features, and there is no conf/mfcc.conf to make them with;" \
    "name the config, as in --vtln-opts --mfcc-config=FILE"
  require_files "$feature_config"
}

# drop_unreadable <data-dir>: removes from a stage's own directory the utterances that got no features.
drop_unreadable() {
  local missing
  missing=$(utils/filter_scp.pl --exclude "$1/feats.scp" "$1/utt2spk" | awk 'END { print NR }')
  [ "$missing" -gt 0 ] || return 0
  warn "leaving out $missing utterances whose audio gave no features"
  utils/fix_data_dir.sh "$1"
  rm -rf "$1/.backup"
}

# compute_features <data-dir> <new-data-dir> <log-dir> <nj>: runs Kaldi's script for what find_config found.
compute_features() {
  local extractor=steps/make_$feature_kind.sh config=$2/data/$feature_kind.conf
  local options=("--$feature_kind-config" "$config")
  require_config "$1"
  case $feature_pitch in
    */pitch.conf) extractor=steps/make_${feature_kind}_pitch.sh options+=(--pitch-config "$feature_pitch") ;;
    ?*) extractor=steps/make_mfcc_pitch_online.sh options+=(--online-pitch-config "$feature_pitch") ;;
  esac
  echo "$0: computing the features of $1 with $feature_config, in $2"
  rm -rf "$2"
  start_data_dir "$1" "$2"
  rm -rf "$2"/{conf,utt2num_frames,vad.scp}
  mkdir "$2/data"
  cat "$feature_config" >"$config" # so that the jobs' commands are the same wherever it was found
  run_step "$3/features" "$extractor" --nj "$4" "${options[@]}" "$2" "$3/features" "$2/data"
  drop_unreadable "$2"
  run_stock "$3/features" steps/compute_cmvn_stats.sh "$2" "$3/features" "$2/data"
}

# choose_features <data-dir> <model-dir>: if it has only audio, finds the config for that model's features.
# A model from these stages has a copy of the config that it was trained with.
choose_features() {
  is_audio "$1" || return 0
  find_config "$2/data/conf" "$1/conf" conf
  require_config "$1"
}

# use_features <dir>: if $data has only audio, makes its features in <dir>/unwarped, and points $data there.
use_features() {
  is_audio "$data" || return 0
  [ ! "$data" -ef "$1/unwarped" ] || die "$data is where this stage makes its features; give it another name"
  compute_features "$data" "$1/unwarped" "$1/log" "$nj"
  data=$1/unwarped
}
