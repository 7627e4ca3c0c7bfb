#!/usr/bin/env bash
# Makes a data directory of the speakers whose entry in a table meets an awk condition on `value`.
set -euo pipefail
export LC_ALL=C

if [ $# -lt 4 ]; then
  echo "Usage: $0 <table> <condition> <new-data-dir> <data-dir>..." >&2
  echo " e.g.: $0 spk2age 'value >= 18' data/adults data/train" >&2
  exit 1
fi
table=$1
condition=$2
new=$3
shift 3

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
awk "{ value = \$2 } $condition { print \$1 }" "${@/%//$table}" >"$work/speakers"
if [ ! -s "$work/speakers" ]; then
  echo "$0: error: no speaker in $* has $condition in $table" >&2
  exit 1
fi

rm -rf "$new"
utils/combine_data.sh "$work/all" "$@"
utils/subset_data_dir.sh --spk-list "$work/speakers" "$work/all" "$new"
if [ -f "$1/spk2age" ]; then # Kaldi's utilities do not know this table.
  sort "${@/%//spk2age}" | utils/filter_scp.pl "$work/speakers" >"$new/spk2age"
fi
