"""Tables and manifests: formats with named columns, and a row for each file or turn.

A format's module finds the layout of a file and takes a sample of its rows (table.py). The rest is shared:
columns.py gives roles to the columns by their names, and column_values.py by their values. meaning.py and
time_units.py consult the recordings. row_turns.py makes the turns, and row_edits.py the changes to a copy.
"""

_LINES = ("fairseq_lists", "delimited", "headerless")
_ANY = ("json_tables", *_LINES)
_KALDI_NAMES = "utt2spk .utt2spk text wav.scp spk2utt spk2gender spk2age utt2lang utt2uniq"

# By a file's suffix in lower case, or its whole name: the modules here whose `read` is tried, in order.
READERS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((".csv", ".tsv", ".psv", ".tab", ".table"), _LINES),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), ("json_tables",)),
    **dict.fromkeys((".list", ".lst", ".manifest"), _ANY),
    **dict.fromkeys(_KALDI_NAMES.split(), ("kaldi_lists",)),
    ".txt": ("kaldi_lists", "speaker_lists", *_ANY),
    ".parquet": ("parquet_tables",),
    ".gz": ("gzipped",),
}
