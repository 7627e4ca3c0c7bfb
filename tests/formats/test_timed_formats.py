"""What holds for every timed format: who speaks, the words, and a copy in which only the times change."""

import importlib

import pytest

from kaldi_vtln.formats.annotations import timed
from kaldi_vtln.formats.annotations.document import NO_HINTS
from tests.support.timed import (
    CALLS,
    NEW,
    OLD,
    SAMPLES,
    WITH_NO_WORDS,
    WITH_ONLY_WORDS,
    WITH_SPEAKERS,
    Recording,
    binary_grid,
    copy_of,
    document_of,
    filled,
    spans_of,
)

SAVED = [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")]
TURNS = [("anna", 1.5, 3), ("ben", 3, 5)]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_is_read_and_moved_however_it_is_saved(tmp_path, name):
    for encoding, ending in SAVED:
        old, new = (
            filled(SAMPLES[name], times).replace("\n", ending).encode(encoding) for times in (OLD, NEW)
        )
        document = document_of(tmp_path / name, old)
        assert document.has_times
        assert copy_of(document).decode(encoding) == new.decode(encoding) and copy_of(document) == new
        assert copy_of(document, Recording(moves_times=False)) == old
        recording = Recording()
        if name in WITH_SPEAKERS or name in WITH_NO_WORDS:
            assert spans_of(document, recording) == TURNS
        if name in WITH_SPEAKERS:
            assert [turn.text for turn in document.turns(recording)] == ["so", "on"]
        if name in WITH_ONLY_WORDS:
            assert not spans_of(document, recording)
        if document.is_for_one_recording:
            has_words = name in WITH_SPEAKERS | WITH_ONLY_WORDS | CALLS
            assert document.transcript(recording) == ("so on" if has_words else None)
        assert not recording.doubts


def test_a_binary_textgrid(tmp_path):
    document = document_of(tmp_path / "x.TextGrid", binary_grid(OLD))
    assert spans_of(document) == TURNS
    assert document.transcript(Recording()) == "so\U0001f600 on"
    assert copy_of(document) == binary_grid(NEW)


def test_every_reader_has_a_sample(tmp_path):
    untried = {module for modules in timed.READERS.values() for module in modules}
    for name, sample in (SAMPLES | {"plain.txt": "so on"}).items():
        (path := tmp_path / name).write_text(filled(sample, OLD), "utf-8")
        for module in timed.READERS.get(name) or timed.READERS[path.suffix.lower()]:
            if importlib.import_module(f"{timed.__name__}.{module}").read(path, NO_HINTS):
                untried.discard(module)
                break
    assert not untried
