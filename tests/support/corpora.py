"""Synthetic speakers in the layouts of real corpora."""

import os
import shutil

import pytest

if os.environ.get("CI") != "true":
    pytest.importorskip("lhotse", reason="the lhotse extra is not installed")


AN4_SPEAKERS = {"train": {"a": "fash", "c": "mdcs", "d": "mdcs2"}, "test": {"b": "fcaw"}}


def write_an4(corpus, synthetic):
    """AN4's layout, with synthetic speakers."""
    (corpus / "etc").mkdir(parents=True)
    for part, folder, text in (("train", "an4_clstk", "<s> YES  NO </s>"), ("test", "an4test_clstk", "GO")):
        lines = []
        for source, speaker in AN4_SPEAKERS[part].items():
            (corpus / "wav" / folder / speaker).mkdir(parents=True)
            for number in (2, 1):
                name = f"an{number}-{speaker}-b"
                shutil.copy(
                    synthetic / f"wav/{source}-{number}.wav",
                    corpus / "wav" / folder / speaker / f"{name}.wav",
                )
                lines.append(f"{text} ({name})\r\n")
        (corpus / f"etc/an4_{part}.transcription").write_bytes(("\ufeff" + "".join(lines)).encode())
    return corpus


def write_speechocean762(corpus, synthetic):
    shutil.copytree(synthetic / "wav", corpus / "WAVE")
    tables = {
        "utt2spk": "001 0024\n002 0003\n",
        "wav.scp": "001\tWAVE/a-1.wav\n002\tWAVE/b-1.wav\n",
        "text": "002\tKATE LOVES\tCHINA\n001\tTWO\n",
        "spk2gender": "0003\tm\n0024\tf\n",
        "spk2age": "0003\t6\n0024\t25\n",
    }
    for part in ("train", "test"):
        (corpus / part).mkdir()
        for name, text in tables.items():
            (corpus / part / name).write_text(text)
    return corpus
