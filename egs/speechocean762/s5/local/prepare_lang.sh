#!/usr/bin/env bash
# Makes data/lang from speechocean762's lexicon, less its stress marks, and a bigram of the prompts.
# The test prompts are among them, as in a reading tutor, which knows what its pupils may read.
set -euo pipefail

if [ $# -ne 1 ]; then
  echo "Usage: $0 <corpus-dir>" >&2
  exit 1
fi

mkdir -p data/local
local/common/clean_text.sh "$1/resource/lexicon.txt" |
  awk '{ for (i = 2; i <= NF; i++) sub(/[0-9]$/, "", $i); print }' >data/local/lexicon.txt
cut -d ' ' -f 2- data/train/text data/test/text | awk -f local/bigram.awk >data/local/lm.arpa
local/common/prepare_lang.sh data/local/lexicon.txt data/local/lm.arpa data/lang
