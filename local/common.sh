# shellcheck shell=bash
# What the scripts in this directory share. Each sets its defaults, $help_message and $num_args (and
# $fewest_args, if some are optional), and then sources this, which enters the recipe and parses and checks
# the command line. One that stands in for a Kaldi script sets $stands_in too, and goes on with
# stock_options.sh.
# shellcheck disable=SC2154

die() {
  echo "$0: error: $*" >&2
  exit 1
}

warn() { echo "$0: WARNING: $*" >&2; }

# Kaldi's job runners paste paths into a shell command, and replace JOB with the job's number.
require_plain_paths() {
  local path
  for path; do
    case $path in
      *JOB* | *[[:space:]\"\'\\\`\$\;\&\|\<\>\(\)\{\}\*\?\[\#]*)
        die "Kaldi's job runners cannot take a path with spaces, shell syntax or JOB: '$path'"
        ;;
    esac
  done
}

require_files() {
  local file
  for file; do
    [ -f "$file" ] || die "no such file: $file"
  done
}

# require_unwarped <data-dir>
require_unwarped() {
  [ -f "$1/feats.scp" ] || [ -f "$1/wav.scp" ] ||
    die "$1 has neither feats.scp nor wav.scp; 'kaldi-vtln prepare' makes a data directory of a corpus"
  require_files "$1/utt2spk" "$1/spk2utt"
  local table
  for table in spk2warp utt2warp; do
    [ ! -f "$1/$table" ] ||
      die "$1 has $table, so its features are already warped; give the directory it came from"
  done
}

# require_own_directory <out-dir>: Kaldi's directories have a trans.JOB and num_jobs of their own.
require_own_directory() {
  local file
  for file in final.mdl lat.1.gz utt2spk; do
    [ ! -f "$1/$file" ] || die "$1 holds $file; give the transforms a directory of their own"
  done
}

# is_split_of <data-dir> <split-dir>: whether the jobs have just the rows of the whole.
is_split_of() {
  local table
  for table in utt2spk feats.scp cmvn.scp vad.scp text segments wav.scp spk2gender; do
    cmp -s <(rows_in_use "$1" "$table" | sort -u) <(sort -u "$2"/*/"$table" 2>/dev/null) || return 1
  done
}

# rows_in_use <data-dir> <table>: prints the rows that belong to its utterances, speakers or recordings.
rows_in_use() {
  [ -f "$1/$2" ] || return 0
  if [ "$2" = wav.scp ] && [ -f "$1/segments" ]; then
    rows_in_use "$1" segments | awk '{ print $2 }' | utils/filter_scp.pl - "$1/$2"
  elif is_among "$2" "cmvn.scp spk2gender"; then
    utils/filter_scp.pl "$1/spk2utt" "$1/$2"
  else
    utils/filter_scp.pl "$1/utt2spk" "$1/$2"
  fi
}

# require_speakers <data-dir> <nj>: each job needs a speaker.
require_speakers() {
  local speakers
  [[ $2 =~ ^[1-9][0-9]*$ ]] || die "--nj takes a positive number, not '$2'"
  speakers=$(awk 'END { print NR }' "$1/spk2utt")
  [ "$2" -le "$speakers" ] || die "--nj is $2 but $1 has only $speakers speakers"
}

# split_by_speaker <data-dir> <nj>: sets $split to a directory with a data directory for each job. Features
# are split where Kaldi's scripts look for that. A directory of audio is left as it is, and a copy is split.
split_by_speaker() {
  local data=$1 nj=$2 job
  require_speakers "$data" "$nj"
  if is_audio "$data"; then
    rm -rf "$VTLN_JOBS/audio"
    start_data_dir "$data" "$VTLN_JOBS/audio"
    data=$VTLN_JOBS/audio
  fi
  split=$data/split$nj
  # Kaldi goes by the files' times, so it keeps a split that is unfinished, or of tables since moved here.
  if [ -d "$split" ] && ! is_split_of "$data" "$split"; then rm -rf "$split"; fi
  utils/split_data.sh "$data" "$nj"
  if [ -f "$data/spk2age" ]; then # For the report; Kaldi's utilities do not know this table.
    for job in $(seq "$nj"); do
      utils/filter_scp.pl "$split/$job/spk2utt" "$data/spk2age" >"$split/$job/spk2age"
    done
  else
    rm -f "$split"/*/spk2age
  fi
}

# require_replaceable <data-dir> <new-data-dir>: only what these scripts wrote is written over.
require_replaceable() {
  [ ! "$1" -ef "$2" ] || die "the new data directory must differ from $1"
  if [ -e "$2" ] && [ ! -f "$2/vtln_source" ] && [ -n "$(ls -A "$2")" ]; then
    die "$2 exists and is not a normalised data directory; remove it or choose another name"
  fi
}

# start_data_dir <data-dir> <new-data-dir>: copies the tables, but no features.
start_data_dir() {
  local table
  mkdir -p "$2"
  echo "$1" >"$2/vtln_source"
  for table in "$1"/{utt2*,spk2*,reco2*,text,wav.scp,segments,vad.scp,frame_shift,stm,glm,ctm}; do
    if [ -f "$table" ]; then cat "$table" >"$2/${table##*/}"; fi
  done
  if [ -d "$1/conf" ]; then cp -RL "$1/conf" "$2" && chmod -R u+w "$2/conf"; fi
}

# numbered <prefix> <nj>: prints <prefix>1 to <prefix><nj>.
numbered() {
  local job
  for job in $(seq "$2"); do echo "$1$job"; done
}

# copy_system <from-dir> <to-dir> [<model>]: copies a model and the description of its features.
copy_system() {
  local file
  for file in final.mdl final.alimdl final.mat cmvn_opts delta_opts splice_opts phones.txt; do
    rm -f "$2/$file"
    if [ -f "$1/$file" ]; then cp "$1/$file" "$2/$file"; fi
  done
  if [ -n "${3-}" ]; then
    rm -f "$2"/final.{mdl,alimdl}
    cp "$3" "$2/final.mdl"
  fi
}

# has_fmllr <dir>: whether it has trans.JOB other than the warps that align.sh leaves.
has_fmllr() { [ -f "$1/trans.1" ] && ! cmp -s "$1/trans.1" "$1/vtln/trans.1"; }

# cmvn_opts_of <model-dir>
cmvn_opts_of() { if [ -f "$1/cmvn_opts" ]; then cat "$1/cmvn_opts"; fi; }

# The stages that follow train.sh start from its reference and its options, unless told otherwise.
# inherit_from <model-dir>: updates $vtln_dir and $vtln_opts.
inherit_from() {
  if [ -z "$vtln_dir" ] && [ -f "$1/vtln/reference.npz" ]; then vtln_dir=$1/vtln; fi
  if [ -f "$1/vtln_opts" ]; then vtln_opts="$(cat "$1/vtln_opts") $vtln_opts"; fi
}

# write_data <data-dir> <dir> <cmvn-opts>: writes <dir>/data from <dir>/vtln, for a system with those
# options of apply-cmvn.
write_data() {
  local word words means='' front_end
  split_words "$3"
  for word in ${words[@]+"${words[@]}"}; do
    case $word in
      --norm[-_]means=[fF0]*) means=--norm-means=false ;;
      --norm[-_]means*) means= ;;
    esac
  done
  front_end=$(named_config)
  "$here/make_data.sh" --nj "$nj" --cmd "$cmd" --apply-opts "$means $front_end" "$1" "$2/vtln" "$2/data"
}

# normalise <data-dir> <dir> <option of estimate.sh>...: writes <dir>/vtln and <dir>/data, for the
# system in $model_dir.
normalise() {
  local data=$1 dir=$2
  shift 2
  "$here/estimate.sh" --nj "$nj" --cmd "$cmd" --vtln-opts "$vtln_opts" "$@" "$data" "$dir/vtln"
  write_data "$data" "$dir" "$(cmvn_opts_of "$model_dir")"
}

list_needs() {
  local words
  split_words "$vtln_opts"
  kaldi-vtln needs --print-args=false ${words[@]+"${words[@]}"}
}

# search_needs <audio|reference|alignments|trans>: whether the estimate in $vtln_opts does.
search_needs() {
  local needs
  needs=$(list_needs) || exit 1
  [[ $needs == *"$1"* ]]
}

# Prints the --target in $vtln_opts, if there is one.
target_in_options() { list_needs | sed -n 's/^target=//p'; }

# Prints the reference that an estimate from alignments needs beside them, if the search has a model
# there. The acoustic model is the target.
reference_beside_alignments() {
  if search_needs reference; then echo "$vtln_dir"; fi
}

here=$(dirname "$0")
set +eu # Few recipes' path.sh are written for these.
# shellcheck source=/dev/null
if [ -f ./path.sh ]; then . ./path.sh; fi
set -eu
export LC_ALL=C
if [ ! -f utils/parse_options.sh ] || [ ! -d steps ]; then
  die "run this from a Kaldi recipe's directory, the one with path.sh, steps/ and utils/"
fi
command -v kaldi-vtln >/dev/null ||
  die "kaldi-vtln is not on PATH; install it, and add its directory to PATH in path.sh"

echo "$0 $*"
# shellcheck source=local/stock_options.sh
. "$here/stock_options.sh"
# shellcheck source=local/reruns.sh
. "$here/reruns.sh"
# shellcheck source=local/jobs.sh
. "$here/jobs.sh"
# shellcheck source=local/features.sh
. "$here/features.sh"
if ${stands_in:-false}; then
  own_names=$(option_names "$0")
  set_aside_foreign "$@"
  set -- ${words[@]+"${words[@]}"}
fi
set +eu # Nor are their configs.
# shellcheck source=/dev/null
. utils/parse_options.sh
set -eu
if [ $# -gt "$num_args" ] || [ $# -lt "${fewest_args:-$num_args}" ]; then
  echo "$help_message" >&2
  exit 1
fi
[[ ${stage:-0} =~ ^-?[0-9]+$ ]] || die "--stage takes a number, not '$stage'"
require_plain_paths "$@" "${vtln_dir-}" "${ali_dir-}" "${si_dir-}" "${lang-}" "${model_dir-}" "${model-}"
# A directory that train.sh wrote stands for the reference in it, which goes with its options.
if [ -n "${vtln_dir-}" ] && [ ! -f "$vtln_dir/reference.npz" ] && [ -f "$vtln_dir/vtln/reference.npz" ]; then
  inherit_from "$vtln_dir"
  vtln_dir=$vtln_dir/vtln
fi
