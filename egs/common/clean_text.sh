#!/usr/bin/env bash
# Prints a corpus's text file with single spaces, and with no BOM, carriage returns or blank lines.
set -euo pipefail

if [ ! -f "$1" ]; then
  echo "$0: error: no file $1; is --corpus the top directory of the corpus?" >&2
  exit 1
fi
LC_ALL=C awk 'NR == 1 { sub(/^\357\273\277/, "") } { sub(/\r$/, ""); $1 = $1 } NF' <"$1"
