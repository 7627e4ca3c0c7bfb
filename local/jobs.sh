# shellcheck shell=bash
# How a stage runs jobs. Its own and those of Kaldi's scripts all go through `kaldi-vtln run-jobs`, which
# gives $cmd only those that have not finished with the same command and inputs. common.sh sources this.
# shellcheck disable=SC2154

# keep_jobs_in <dir>: chooses where the records of finished jobs go. A stage that another has called keeps
# its caller's choice, since its own directory may be moved or removed.
keep_jobs_in() { export VTLN_JOBS=${VTLN_JOBS:-${1%/}/.vtln_jobs}; }

# read_with_split <data-dir>: prints the configs that a job on a part of it may read without being told to.
read_with_split() { echo "$1/conf" conf/{mfcc,fbank,plp}.conf; }

# read_by_decoder <script> <model-dir>: prints what it reads besides its arguments. That includes the scoring,
# with the filters and scripts that it names.
read_by_decoder() {
  local scoring
  scoring=$(grep -ahosE '(local|steps|utils|conf)/[[:alnum:]_./-]*[[:alnum:]]' local/score* | xargs || true)
  case $1 in
    steps/decode.sh | steps/decode_fmllr.sh)
      set -- "$2"/{final.{mdl,alimdl,mat},tree,{cmvn,delta,splice}_opts}
      ;;
    *) set -- "$2" ;; # Others read more of it, such as fmllr.basis or final.lvtln.
  esac
  echo "$* local/score* local/wer_* conf/*scor* $scoring"
}

# take_declarations <argument>...: sets $declared to the leading --name=value, and $words to the rest.
take_declarations() {
  declared=(--print-args=false)
  while [[ $1 == --*=* ]]; do
    declared+=("$1")
    shift
  done
  words=("$@")
}

# submit [<option of run-jobs>...] <argument of $cmd>...
submit() {
  local runner declared words
  take_declarations "$@"
  read -ra runner <<<"$cmd"
  kaldi-vtln run-jobs "${declared[@]}" "$VTLN_JOBS" -- "${runner[@]}" :: "${words[@]}"
}

# run [<option of run-jobs>...] [JOB=1:<nj> | --num-threads <n>] <log> <command>...: runs the jobs that have
# not finished; on failure, shows why and stops.
run() {
  local log
  if submit "$@"; then return 0; fi
  for log; do
    if [[ $log == *.log ]]; then break; fi
  done
  log=${log/JOB/*}
  # shellcheck disable=SC2086 # The name is a pattern.
  grep -hs -m 1 ERROR $log | head -n 1 >&2 || true
  die "a job failed; see $log"
}

# require_finished <number> <argument of run>...: checks the jobs of a step that --stage skips, so that no
# stale one is merged. An earlier release left no record of its steps or of its jobs, and those pass.
require_finished() {
  [ -f "$steps/$1" ] || compgen -G "$VTLN_JOBS/*/ticket.json" >/dev/null || return 0
  submit --submit=false "${@:2}" || die "stage $1 has jobs left to run; run from --stage $1"
}

# run_stock <log-dir> <script> <argument>...: on failure, shows the error in its jobs' logs and stops.
run_stock() {
  local logs=$1 status=0
  shift
  mkdir -p "$logs"
  touch "$logs/.started"
  "$@" || status=$?
  if [ "$status" -ne 0 ]; then
    find "$logs/" -name '*.log' -newer "$logs/.started" \
      -exec grep -aHE -m 1 '^(ERROR|ASSERTION_FAILED)|command not found' {} + | head -n 1 >&2 || true
  fi
  rm -f "$logs/.started"
  [ "$status" -eq 0 ] || die "$1 failed; its logs are in $logs"
}

# run_step [--reads=<paths>] [--writes=<dirs>] <log-dir> <script> <argument>...: runs a script that takes
# --cmd, with only the jobs that have not finished. With --writes, one that has finished is not run at all.
run_step() {
  local declared words started
  take_declarations "$@"
  set -- "${words[@]}"
  if [[ $2 != steps/* ]]; then declared+=(--writes=); fi # A user's own script may read anything.
  started=$(kaldi-vtln begin-step "${declared[@]}" "$VTLN_JOBS" "$1" -- "${@:2}") || exit 1
  [ -n "$started" ] || return 0
  run_stock "$1" "$2" --cmd "${started#*$'\n'} $cmd ::" "${@:3}"
  kaldi-vtln end-step --print-args=false "${started%$'\n'*}"
}
