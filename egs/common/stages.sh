# shellcheck shell=bash
# Runs a recipe as numbered stages made of steps, each step with a log and a time.
# Sourced by run.sh, which defines the options and $conditions.
# shellcheck disable=SC2154

die() {
  echo "$0: error: $*" >&2
  exit 1
}

# Links Kaldi's steps/ and utils/ into the recipe and puts its programs on PATH.
use_kaldi() {
  [ -n "${KALDI_ROOT:-}" ] || die "set KALDI_ROOT to the top directory of a checkout of Kaldi"
  local name
  for name in steps utils; do
    [ -d "$KALDI_ROOT/egs/wsj/s5/$name" ] ||
      die "KALDI_ROOT=$KALDI_ROOT is not Kaldi's top directory: it has no egs/wsj/s5/$name"
    if [ -L "$name" ] || [ ! -e "$name" ]; then
      ln -sfn "$KALDI_ROOT/egs/wsj/s5/$name" "$name"
    fi
  done
  # shellcheck source=/dev/null
  . ./path.sh
  command -v gmm-est >/dev/null ||
    die "gmm-est is neither compiled in $KALDI_ROOT nor on PATH; egs/README.md says how to install Kaldi"
  command -v kaldi-vtln >/dev/null || die "kaldi-vtln is not on PATH; see the README to install it"
}

read_options() {
  local help_message="Usage: KALDI_ROOT=<kaldi> $0 [options]
  --corpus <dir>                 the corpus; without it, it is downloaded to corpus/
  --corpus-url <url>             where from
  --prepare-with <shell|lhotse>  what writes data/train and data/test ($prepare_with)
  --compare <bool>               also compare methods, rivals and seeds, which takes far longer ($compare)
  --stage <n>, --stop-stage <n>  the first and last stage to run; see the end of run.sh
  --nj <n>                       parallel jobs ($nj); cmd.sh says how they are run"
  if [ "${1:-}" = --help ]; then # Even with no Kaldi, whose option parser would print it.
    echo "$help_message"
    exit 0
  fi
  use_kaldi
  # shellcheck source=/dev/null
  . utils/parse_options.sh
  [ $# -eq 0 ] || die "unexpected argument '$1'
$help_message"
  [[ $stage =~ ^[0-9]+$ && $stop_stage =~ ^[0-9]+$ && $nj =~ ^[1-9][0-9]*$ ]] ||
    die "--stage, --stop-stage and --nj take numbers, not '$stage', '$stop_stage' and '$nj'"
  [[ $compare =~ ^(true|false)$ ]] || die "--compare is true or false, not '$compare'"
  [[ $prepare_with =~ ^(shell|lhotse)$ ]] ||
    die "--prepare-with is shell or lhotse, not '$prepare_with'"
  # run.sh has moved to its own directory, and a relative path is meant from the caller's.
  if [[ $corpus == [!/]* ]]; then corpus=$OLDPWD/$corpus; fi
  [ -z "$corpus" ] || [ -d "$corpus" ] || die "--corpus: no such directory: $corpus"
}

# stage <number> <command>...: runs the command if the number is within --stage and --stop-stage.
stage() {
  current_stage=$1
  shift
  if [ "$stage" -le "$current_stage" ] && [ "$current_stage" -le "$stop_stage" ]; then
    mkdir -p exp/log
    : >"exp/log/times.$current_stage"
    "$@"
  fi
}

# comparison <number> <command>...: a stage that only --compare true runs.
comparison() {
  if $compare; then stage "$@"; else rm -f "exp/log/times.$1"; fi
}

# side_by_side <function> <argument>...: calls it with each, $nj at a time. A failure ends the recipe.
side_by_side() {
  local argument running=0 failed=false
  for argument in "${@:2}"; do
    if [ "$running" -eq "$nj" ]; then
      wait -n || failed=true
      running=$((running - 1))
    fi
    if $failed; then break; fi
    "$1" "$argument" &
    running=$((running + 1))
  done
  for ((; running > 0; running--)); do wait -n || failed=true; done
  if $failed; then exit 1; fi
}

# step <name> <command>...: runs the command with its output in exp/log/<name>.log, and adds its
# user, system and wall seconds to exp/log/times.<stage>. A failure ends the recipe.
step() {
  local name=$1 log=exp/log/$1.log
  local TIMEFORMAT="$current_stage $name %U %S %R"
  shift
  mkdir -p "$(dirname "$log")"
  : >"$log" # Below, an error in opening it would land among the times.
  echo "$0: stage $current_stage: $name"
  if ! { time "$@" >"$log" 2>&1; } 2>>"exp/log/times.$current_stage"; then
    tail -n 8 "$log" | sed 's/^/  | /' >&2
    die "stage $current_stage failed; its log is $PWD/$log
Remove the cause, then resume with the same options and --stage $current_stage"
  fi
}

# first_condition <function>: like each_condition, for what one condition is enough to show.
first_condition() {
  local conditions=("${conditions[0]}")
  each_condition "$@"
}

# each_condition <function>: calls it for every "<name> <training set> <test set>" in $conditions,
# with $name, $exp, $train and $test set.
# shellcheck disable=SC2034
each_condition() {
  local condition name exp train test
  for condition in "${conditions[@]}"; do
    read -r name train test <<<"$condition"
    exp=exp/$name
    "$@"
  done
}
