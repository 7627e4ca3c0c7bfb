"""Making lhotse manifests of AN4 and speechocean762, in the style of `lhotse.recipes`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from lhotse import Recording, RecordingSet, SupervisionSegment, SupervisionSet

from kaldi_vtln.atomic import new_files
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.text import read_lines, read_table, words
from kaldi_vtln.keys import decode
from kaldi_vtln.lhotse.faults import blaming

Manifests = dict[str, dict[str, Any]]  # by part, then "recordings" and "supervisions"

_AN4_AUDIO = {"train": "an4_clstk", "test": "an4test_clstk"}
_AN4_RECORDING = re.compile(r"\(([a-z0-9]+)-([fm][a-z0-9]+)-b\)")


class _Entry(NamedTuple):
    """This is one utterance as its corpus lists it."""

    name: str
    speaker: str
    sex: str
    age: int | None
    audio: Path
    text: str


def prepare_an4(corpus_dir: Path | str, output_dir: Path | str | None = None) -> Manifests:
    """Make manifests of CMU's AN4, as lhotse's own recipes do.

    Args:
        corpus_dir: The directory that holds `etc/` and `wav/`.
        output_dir: Where to save them too, as `an4_recordings_train.jsonl.gz` and so on.

    Returns:
        For "train" and "test", the "recordings" and the "supervisions", which have `gender`.

    Example:
        train = CutSet.from_manifests(**vtln.prepare_an4("corpora/an4")["train"])
    """
    return _prepare("an4", {part: _an4(Path(corpus_dir), part) for part in _AN4_AUDIO}, output_dir)


def prepare_speechocean762(corpus_dir: Path | str, output_dir: Path | str | None = None) -> Manifests:
    """Make manifests of speechocean762, as lhotse's own recipes do.

    Args:
        corpus_dir: The directory that holds `WAVE/`.
        output_dir: Where to save them too, as `speechocean762_recordings_train.jsonl.gz` and so on.

    Returns:
        For "train" and "test", the "recordings" and the "supervisions", with `gender` and `custom["age"]`.

    Example:
        train = CutSet.from_manifests(**vtln.prepare_speechocean762("corpora/speechocean762")["train"])
    """
    parts = {part: _speechocean762(Path(corpus_dir), part) for part in ("train", "test")}
    return _prepare("speechocean762", parts, output_dir)


def _existing(corpus: Path, name: str) -> Path:
    """Give the path of a file in a corpus, and raise an error if it is missing."""
    if not (corpus / name).is_file():
        raise VtlnError(f"there is no {corpus / name}; is {corpus} the top directory of the corpus?")
    return corpus / name


def _an4(corpus: Path, part: str) -> Iterator[_Entry]:
    """Read the utterances of one part of AN4. The first letter of a speaker's name is their sex."""
    path = _existing(corpus, f"etc/an4_{part}.transcription")
    for number, line in read_lines(path):
        *spoken, last = words(decode(line))
        if not (match := _AN4_RECORDING.fullmatch(last)):
            raise VtlnError(f"{path}, line {number}: it does not end in a recording, like (an251-fash-b)")
        name, speaker = match.groups()
        audio = corpus / "wav" / _AN4_AUDIO[part] / speaker / f"{last[1:-1]}.wav"
        text = " ".join(word for word in spoken if word not in ("<s>", "</s>"))
        yield _Entry(name, speaker, speaker[0], None, audio, text)


def _speechocean762(corpus: Path, part: str) -> Iterator[_Entry]:
    """Read the utterances of one part of speechocean762 from its Kaldi tables."""
    names = ("utt2spk", "wav.scp", "text", "spk2gender", "spk2age")
    tables = {name: read_table(_existing(corpus, f"{part}/{name}")) for name in names}

    def entry(table: str, key: str, form: str = ".*") -> str:
        """Look a key up in a table, and check its value against the regular expression `form`."""
        if key not in tables[table]:
            raise VtlnError(f"{corpus / part / table} has no entry for {key}")
        if not re.fullmatch(form, tables[table][key]):
            raise VtlnError(f"{corpus / part / table}: {tables[table][key]!r} is not a valid value for {key}")
        return tables[table][key]

    for name, speaker in tables["utt2spk"].items():
        sex, age = entry("spk2gender", speaker, "[fm]"), int(entry("spk2age", speaker, "[0-9]+"))
        text = " ".join(words(entry("text", name)))
        yield _Entry(name, speaker, sex, age, corpus / entry("wav.scp", name), text)


def _manifests(entries: Iterator[_Entry], what: str) -> dict[str, Any]:
    """Make the recordings and supervisions of some utterances. `what` is what errors call their list."""
    recordings, supervisions = {}, {}
    for entry in entries:
        key = f"{entry.speaker}-{entry.name}"  # Kaldi needs utterances to sort by speaker
        if key in recordings:
            raise VtlnError(f"{what} lists {key} twice")
        if not entry.audio.is_file():
            raise VtlnError(f"{what} lists {entry.audio}, which is missing")
        with blaming(f"cannot read {entry.audio}"):
            recordings[key] = Recording.from_file(entry.audio.absolute(), recording_id=key)
        if not recordings[key].num_samples:
            raise VtlnError(f"{what} lists {entry.audio}, which has no samples")
        supervisions[key] = SupervisionSegment(
            id=key,
            recording_id=key,
            start=0.0,
            duration=recordings[key].duration,
            text=entry.text,
            language="English",
            speaker=entry.speaker,
            gender=entry.sex,
            custom=None if entry.age is None else {"age": entry.age},
        )
    if not recordings:
        raise VtlnError(f"{what} lists no utterances")
    return {
        "recordings": RecordingSet.from_recordings(recordings[key] for key in sorted(recordings)),
        "supervisions": SupervisionSet.from_segments(supervisions[key] for key in sorted(recordings)),
    }


def _prepare(corpus: str, parts: dict[str, Iterator[_Entry]], output_dir: Path | str | None) -> Manifests:
    """Make the manifests of each part of a corpus, and save them if there is an `output_dir`."""
    manifests = {part: _manifests(entries, f"the {part} part of {corpus}") for part, entries in parts.items()}
    if output_dir is not None:
        with new_files(Path(output_dir), owned=(), marker=f"{corpus}_supervisions_train.jsonl.gz") as stage:
            for part, kinds in manifests.items():
                for kind, manifest in kinds.items():
                    manifest.to_file(stage / f"{corpus}_{kind}_{part}.jsonl.gz")
    return manifests
