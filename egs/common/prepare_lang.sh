#!/usr/bin/env bash
# Makes a lang directory, with G.fst, from a lexicon ("WORD phone...") and an ARPA language model.
set -euo pipefail
export LC_ALL=C

if [ $# -ne 3 ]; then
  echo "Usage: $0 <lexicon> <arpa> <lang-dir>" >&2
  exit 1
fi
lexicon=$1
arpa=$2
lang=$3

work=data/local/$(basename "$lang")
dict=$work/dict
rm -rf "$work" "$lang"
mkdir -p "$dict"
echo SIL | tee "$dict/silence_phones.txt" >"$dict/optional_silence.txt"
cut -d ' ' -f 2- "$lexicon" | tr ' ' '\n' | sort -u >"$dict/nonsilence_phones.txt"
echo '<UNK> SIL' | sort -u - "$lexicon" >"$dict/lexicon.txt"

# These corpora are too small to train a model for each position in the word.
utils/prepare_lang.sh --position-dependent-phones false "$dict" '<UNK>' "$work/tmp" "$lang"
gzip -c "$arpa" >"$work/lm.gz"
utils/format_lm.sh "$lang" "$work/lm.gz" "$dict/lexicon.txt" "$lang"
