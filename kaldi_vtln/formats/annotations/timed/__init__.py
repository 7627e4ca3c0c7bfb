"""Transcripts, tiers, labels and captions: formats that put words or speakers on a recording's clock.

Each format's module parses a file, and notes where each time and each recording's name stands in it. Its
document is written back by replacing only those places (timed_text.py), so what no parser understands is
kept. docs/transcripts.md lists what is read and moved in each format.
"""

_IN_TEXT = ("arrow_captions", "stamped_transcript", "plain_transcript")

# By a file's suffix in lower case, or its whole name: the modules here whose `read` is tried, in order.
READERS: dict[str, tuple[str, ...]] = {
    ".cha": ("chat",),
    ".eaf": ("elan",),
    ".trs": ("transcriber",),
    ".its": ("lena",),
    ".textgrid": ("praat_textgrid",),
    **dict.fromkeys((".csv", ".tsv", ".table"), ("tier_tables",)),
    ".json": ("json_tiers", "json_segments"),
    **dict.fromkeys((".rttm", "rttm"), ("nist_rttm",)),
    **dict.fromkeys((".ctm", "ctm"), ("nist_ctm",)),
    **dict.fromkeys((".stm", "stm"), ("nist_stm",)),
    **dict.fromkeys((".uem", "uem"), ("nist_uem",)),
    **dict.fromkeys(("segments", "utt2dur", "reco2dur"), ("kaldi_times",)),
    **dict.fromkeys((".segments", ".utt2dur", ".reco2dur"), ("kaldi_times",)),
    **dict.fromkeys((".srt", ".vtt", ".sbv"), ("arrow_captions",)),
    **dict.fromkeys((".ssa", ".ass"), ("substation",)),
    **dict.fromkeys((".ttml", ".dfxp", ".xml"), ("ttml",)),
    ".lrc": ("lyrics",),
    ".mlf": ("htk_master",),
    ".aud": ("audacity_labels",),
    ".rec": ("htk_labels",),
    **dict.fromkeys((".phn", ".wrd"), ("audacity_labels", "xwaves_labels", "timit_labels")),
    **dict.fromkeys((".words", ".phones"), ("xwaves_labels",)),
    ".lab": ("audacity_labels", "htk_labels", "xwaves_labels", *_IN_TEXT),
    ".txt": ("call_transcript", "audacity_labels", "timit_labels", "tier_tables", *_IN_TEXT),
}
