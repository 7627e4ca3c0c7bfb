#!/usr/bin/env bash
# Writes AN4's official split as <data-root>/train and <data-root>/test.
set -euo pipefail

if [ $# -ne 2 ]; then
  echo "Usage: $0 <corpus-dir> <data-root>" >&2
  exit 1
fi
corpus=$(cd "$1" && pwd)

for part in train:an4_clstk test:an4test_clstk; do
  # A line is "<s> YES </s> (an251-fash-b)", and a speaker's name starts with f or m.
  utterances=$(local/common/clean_text.sh "$corpus/etc/an4_${part%:*}.transcription" |
    audio=$corpus/wav/${part#*:} awk -v OFS='\t' '
      $NF !~ /^\([a-z0-9]+-[fm][a-z0-9]+-b\)$/ {
        print "error: no recording is named at the end of the transcript: " $0 > "/dev/stderr"
        exit 1
      }
      {
        recording = substr($NF, 2, length($NF) - 2)
        split(recording, id, "-")
        words = ""
        for (i = 1; i < NF; i++)
          if ($i != "<s>" && $i != "</s>") words = words (words == "" ? "" : " ") $i
        wav = ENVIRON["audio"] "/" id[2] "/" recording ".wav"
        print id[2] "-" id[1], id[2], substr(id[2], 1, 1), "", wav, words
      }')
  printf '%s' "$utterances" | local/common/write_data_dir.sh "$2/${part%:*}"
done
