"""A corpus as a table sees it, with no sound files: recordings of given lengths, which a copy slows down."""

import gzip
import importlib
import io
import posixpath
from pathlib import Path

from kaldi_vtln.formats.annotations import tables
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Hints, SoundFacts

MINUTE = SoundFacts(16000, 60.0, 1)


class Corpus:
    """Recordings by their stems. In the copy, each second after the first lasts two, and WAV becomes FLAC."""

    def __init__(self, moves_times=True, new_folder="/new", **sounds):
        self.sounds = {"" if name == "own" else name: facts for name, facts in sounds.items()}
        self.sounds = self.sounds or {"a": MINUTE, "b": MINUTE}
        self.moves_times, self.new_folder = moves_times, new_folder
        self.notes, self.doubts = [], []
        self.note, self.doubt = self.notes.append, self.doubts.append
        self.leave_unmoved = self.doubt

    def sound(self, name=OWN_RECORDING):
        return self.sounds.get(posixpath.splitext(posixpath.basename(name))[0])

    def time(self, seconds, name=OWN_RECORDING, channel=None):
        return seconds + max(seconds - 1, 0) * (1 + (channel or 0)) if self.sound(name) else seconds

    def name(self, name):
        if not (self.sound(name) and name.endswith(".wav")):
            return name
        new = name.removesuffix(".wav") + ".flac"
        return self.new_folder + new.removeprefix("/old") if new.startswith("/old/") else new


def document_of(path, content=None, hints=None):
    """Write a file, gzipped if its name says so, and read it with the first reader that takes it."""
    path = Path(path)
    if content is not None:
        data = content if isinstance(content, bytes) else content.encode("utf-8", "surrogatepass")
        path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    for module in tables.READERS.get(path.name.lower()) or tables.READERS[path.suffix.lower()]:
        if document := importlib.import_module(f"{tables.__name__}.{module}").read(path, hints or Hints()):
            return document
    return None


def spans_of(document, corpus=None):
    """List each turn's file, speaker, start and end."""
    turns = document.turns(corpus or Corpus())
    return [(turn.file, turn.speaker, round(turn.start, 6), round(turn.end, 6)) for turn in turns]


def copy_of(document, corpus=None):
    """Give the bytes of a document's copy."""
    document.write(stream := io.BytesIO(), corpus or Corpus())
    return stream.getvalue()
