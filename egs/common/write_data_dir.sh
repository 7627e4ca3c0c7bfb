#!/usr/bin/env bash
# Writes a Kaldi data directory from one line per utterance on stdin, with the tab-separated fields
#   utterance, speaker, gender, age (may be empty), audio file, transcript.
set -euo pipefail
export LC_ALL=C

if [ $# -ne 1 ]; then
  echo "Usage: $0 <data-dir> < utterances.tsv" >&2
  exit 1
fi
data=$1

mkdir -p "$(dirname "$data")"
new=$(mktemp -d "$data.partial.XXXXXX")
trap 'rm -rf "$new"' EXIT
sort >"$new/table"
if [ ! -s "$new/table" ]; then
  echo "$0: error: no utterances for $data" >&2
  exit 1
fi
cut -f 5 "$new/table" | while IFS= read -r audio; do
  if [ ! -s "$audio" ]; then
    echo "$0: error: the corpus lists $audio, which is missing or empty" >&2
    exit 1
  fi
done

columns() { cut -f "$1" "$new/table" | tr '\t' ' ' | sort -u; }
mkdir "$new/data"
columns 1,2 >"$new/data/utt2spk"
columns 1,5 >"$new/data/wav.scp"
columns 1,6 >"$new/data/text"
columns 2,3 >"$new/data/spk2gender"
if [ -n "$(columns 4)" ]; then columns 2,4 >"$new/data/spk2age"; fi
utils/utt2spk_to_spk2utt.pl "$new/data/utt2spk" >"$new/data/spk2utt"
utils/validate_data_dir.sh --no-feats "$new/data"
rm -rf "$data"
mv "$new/data" "$data"
