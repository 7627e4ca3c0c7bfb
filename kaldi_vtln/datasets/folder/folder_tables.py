"""What a corpus as it ships says of its speakers and their words, as a data directory's tables."""

import unicodedata

from kaldi_vtln.datasets.folder.folder_recordings import FolderRecordings
from kaldi_vtln.formats.annotations.transcripts import with_transcripts
from kaldi_vtln.formats.kaldi.data_dir import DataDirWriter
from kaldi_vtln.progress import log
from kaldi_vtln.speech.utterances import SpeakerInfo


def _printable(character: str) -> str:
    """Turn a character that may not stand in a word into a space, and drop a byte-order mark."""
    if character == "\ufeff":
        return ""
    is_in_words = unicodedata.category(character) in ("Cf", "Co") and character != "\u200b"
    return character if character.isprintable() or is_in_words else " "


def _words(text: str | None) -> str:
    """Put a transcript on one line, without the unprintable characters that Kaldi's validator refuses.

    Joiners and other marks of format stay, as they lie within words. A zero-width space lies between them.
    """
    return " ".join("".join(map(_printable, text or "")).split())


def add_speakers(new: DataDirWriter, recordings: FolderRecordings, ids: dict[str, str]) -> None:
    """Add `utt2spk` to a new data directory, and `spk2gender` and `spk2age` if they are known for all.

    `ids` has the new id of each utterance to include.
    """
    new.tables["utt2spk"] = {ids[key]: recordings.data.utt2spk[key] for key in ids}
    speakers = {
        speaker: recordings.speakers.get(speaker, SpeakerInfo()) for speaker in new.tables["utt2spk"].values()
    }
    if all(info.sex for info in speakers.values()):
        new.tables["spk2gender"] = {speaker: info.sex for speaker, info in speakers.items()}
    if all(info.age is not None for info in speakers.values()):
        new.tables["spk2age"] = {speaker: f"{info.age:g}" for speaker, info in speakers.items()}


def add_text(new: DataDirWriter, recordings: FolderRecordings, ids: dict[str, str]) -> None:
    """Add `text` to a new data directory, if the corpus has any transcripts.

    `ids` has the new id of each utterance to include.
    """
    turns = with_transcripts(recordings.listing, [recordings.turns[key] for key in ids], recordings.hints)
    if (lacking := sum(turn.text is None for turn in turns)) < len(turns):
        new.tables["text"] = {name: _words(turn.text) for name, turn in zip(ids.values(), turns, strict=True)}
        if lacking:
            log.warning("%d utterances have no transcript, so their lines of `text` are empty", lacking)
