"""Transcripts, tiers, labels and captions: formats that put words or speakers on a recording's clock."""

# By a file's suffix in lower case, or its whole name: the modules here whose `read` is tried, in order.
READERS: dict[str, tuple[str, ...]] = {
    ".textgrid": ("praat_textgrid",),
    ".rttm": ("nist_rttm",),
    **dict.fromkeys((".ctm", "ctm"), ("nist_ctm",)),
    **dict.fromkeys((".stm", "stm"), ("nist_stm",)),
    **dict.fromkeys((".uem", "uem"), ("nist_uem",)),
    "rttm": ("nist_rttm",),
    **dict.fromkeys(("segments", "utt2dur", "reco2dur"), ("kaldi_times",)),
    **dict.fromkeys((".segments", ".utt2dur", ".reco2dur"), ("kaldi_times",)),
    ".phn": ("audacity_labels", "timit_labels"),
    ".wrd": ("audacity_labels", "timit_labels"),
    ".lab": ("audacity_labels", "htk_labels", "plain_transcript"),
    ".txt": ("audacity_labels", "timit_labels", "plain_transcript"),
}
