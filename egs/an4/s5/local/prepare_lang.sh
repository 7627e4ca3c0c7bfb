#!/usr/bin/env bash
# Makes data/lang from AN4's dictionary, with every word equally likely, as in its etc/an4.lm.
set -euo pipefail

if [ $# -ne 1 ]; then
  echo "Usage: $0 <corpus-dir>" >&2
  exit 1
fi

mkdir -p data/local
local/common/clean_text.sh "$1/etc/an4.dic" | sed 's/([0-9]*)//' >data/local/lexicon.txt
cut -d ' ' -f 1 data/local/lexicon.txt | sort -u | awk '
  { words[NR] = $1 }
  END {
    words[NR + 1] = "</s>"
    printf "\\data\\\nngram 1=%d\n\n\\1-grams:\n-99 <s>\n", NR + 2
    for (i = 1; i <= NR + 1; i++) printf "%.4f %s\n", -log(NR + 1) / log(10), words[i]
    print "\n\\end\\"
  }' >data/local/lm.arpa
local/common/prepare_lang.sh data/local/lexicon.txt data/local/lm.arpa data/lang
