#!/usr/bin/env bash
# Writes speechocean762's official split as <data-root>/train and <data-root>/test. The corpus's own
# tables have relative paths and tabs, and their utterances do not sort by speaker as Kaldi needs.
set -euo pipefail

if [ $# -ne 2 ]; then
  echo "Usage: $0 <corpus-dir> <data-root>" >&2
  exit 1
fi
corpus=$(cd "$1" && pwd)

for part in train test; do
  tables=$(for table in utt2spk wav.scp text spk2gender spk2age; do
    local/common/clean_text.sh "$corpus/$part/$table" | sed "s/^/$table /" || exit 1
  done)
  utterances=$(corpus=$corpus part=$part awk -v OFS='\t' '
    function entry(table, key) {
      if ((table, key) in entries) return entries[table, key]
      print "error: " ENVIRON["part"] "/" table " has no entry for " key > "/dev/stderr"
      exit 1
    }
    { entries[$1, $2] = substr($0, length($1 $2) + 3) }
    $1 == "utt2spk" { speakers[$2] = $3 }
    END {
      for (utt in speakers) {
        spk = speakers[utt]
        print spk "-" utt, spk, entry("spk2gender", spk), entry("spk2age", spk),
          ENVIRON["corpus"] "/" entry("wav.scp", utt), entry("text", utt)
      }
    }' <<<"$tables")
  printf '%s' "$utterances" | local/common/write_data_dir.sh "$2/$part"
done
