"""The recordings of any kind of dataset that has audio, for the commands that treat them alike."""

import os
from pathlib import Path

from kaldi_vtln.datasets.audio.recordings import Recordings
from kaldi_vtln.datasets.data_dir.stored_audio import data_dir_recordings
from kaldi_vtln.datasets.folder.folder_recordings import folder_recordings
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.results import Settings
from kaldi_vtln.formats.annotations.document import NO_HINTS, Hints
from kaldi_vtln.formats.annotations.listing import is_packed
from kaldi_vtln.formats.annotations.rules import AUTO, FOLDER


def find_recordings(path: Path, rule: str = AUTO, hints: Hints = NO_HINTS) -> Recordings:
    """Read the recordings of a data directory that has a `wav.scp`, or else of a corpus as it ships.

    For a corpus, `rule` is the value of `--speakers` that finds its speakers, and `hints` explain its tables.
    """
    if not os.path.exists(path):
        raise VtlnError(f"{path}: no such data directory, folder or file")
    if (path / "wav.scp").exists():
        return data_dir_recordings(path)
    if is_packed(path):
        from kaldi_vtln.datasets.packed.packed_recordings import packed_recordings

        return packed_recordings(path, rule, hints)
    return folder_recordings(path, rule, hints)


def recorded_rule(settings: Settings) -> str:
    """Give the value of `--speakers` by which an estimate found its speakers.

    Formats 1 and 2 do not record it, as they always went by folders.
    """
    return settings.provenance.speakers_from or (AUTO if settings.format_version > 2 else FOLDER)
