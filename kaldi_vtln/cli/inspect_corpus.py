"""The `inspect` command, which shows how a corpus is understood before any work is done on it."""

import gc
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kaldi_vtln.cli.input_kinds import kind_of
from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.datasets.audio.recordings import Recordings
from kaldi_vtln.datasets.data_dir.data_dir_account import account_of_data_dir
from kaldi_vtln.datasets.find_recordings import find_recordings
from kaldi_vtln.datasets.request import SpeakerOptions
from kaldi_vtln.datasets.speaking_time import SpeakingTime, speaking_times
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.evaluation.report.terminal import duration
from kaldi_vtln.formats.annotations.account import Account, Group
from kaldi_vtln.formats.annotations.rules import AUTO
from kaldi_vtln.progress import counted, log

_WIDEST_NAME = 40  # characters; Common Voice's ids have 128, and would push the numbers off the screen
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # chosen by hand; Python's own 700 suits small programs


def inspect(parser: Parser) -> None:
    """Show who speaks in a corpus of audio and for how long, as the other commands will understand it.

    It also says how the speakers were told apart, and what each file that is not audio was taken to be. It
    reads only tables and the headers of recordings, and writes nothing.

    e.g.: kaldi-vtln inspect recordings
          kaldi-vtln inspect --speakers=folder:2 TIMIT/TRAIN
          kaldi-vtln inspect --columns=child_id:speaker,t0:start,t1:end --time-unit=milliseconds visits
    """
    parser.positionals("corpus")
    parser.option(
        "max-speakers", int, "the most speakers to list; 0 lists them all, and shortens no names", default=40
    )
    parser.options_of(SpeakerOptions, "a folder of audio")
    args = parser.parse()
    if args.max_speakers < 0:
        raise VtlnError("--max-speakers must be 0 or more")
    _check_corpus(args.corpus, args.speakers)
    hints = parser.read(SpeakerOptions).hints()
    with _seldom_collecting():
        recordings = find_recordings(args.corpus, args.speakers or AUTO, hints)
        times, errors = speaking_times(recordings)
    account = (
        account_of_data_dir(recordings, hints) if (args.corpus / "wav.scp").exists() else recordings.account
    )
    if errors:
        log.warning("%d recordings cannot be read, and count as empty; the first: %s", len(errors), errors[0])
    lines = [*_totals(recordings, account, times), "", *_speakers(times, args.max_speakers), *_files(account)]
    text = "\n".join(
        "".join(each if each.isprintable() else "?" for each in parser.with_flags(line)) for line in lines
    )
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Keep the collector of cycles from going through a large table's rows again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _check_corpus(path: Path, rule: str | None) -> None:
    """Refuse a dataset that has no list of recordings, and a rule that does not suit its kind."""
    if not kind_of(path, rule).apply_audio:
        raise VtlnError(
            f"{path} is a set of cuts, which says who speaks itself; `lhotse cut describe` shows it"
        )
    if (path / "feats.scp").exists() and not (path / "wav.scp").exists():
        raise VtlnError(f"{path} has features and no wav.scp, so no recordings; its speakers are in utt2spk")


def _time(seconds: float, is_estimate: bool) -> str:
    """Write a length of time, which is marked if it is an estimate."""
    return f"about {duration(seconds)}" if is_estimate else duration(seconds)


def _totals(recordings: Recordings, account: Account, times: dict[str, SpeakingTime]) -> Iterator[str]:
    """Yield the lines that give the corpus's size, and the rule that found its speakers."""
    total = _time(sum(own.seconds for own in times.values()), any(own.is_estimate for own in times.values()))
    speakers = counted(len(times), "speaker", commas=True)
    utterances = counted(len(recordings.segments), "utterance", commas=True)
    sources = counted(len(recordings.sources), "recording", commas=True)
    yield f"{recordings.data.path}: {speakers}, with {total} in {utterances} of {sources}"
    rule = f" (--speakers={recordings.speakers_from})" if recordings.speakers_from else ""
    yield f"The speakers come from {account.source or 'its own tables'}{rule}."


def _shortened(name: str) -> str:
    """Cut the middle out of a name that is too wide."""
    kept = (_WIDEST_NAME - len("...")) // 2
    return name if len(name) <= _WIDEST_NAME else f"{name[:kept]}...{name[-kept:]}"


def _speakers(times: dict[str, SpeakingTime], most: int) -> Iterator[str]:
    """Yield the table of speakers. Where not all fit, it has those with the most audio."""
    shown = set(sorted(times, key=lambda name: -times[name].seconds)[: most or None])
    rows = [("speaker", "audio", "utterances", "recordings")] + [
        (
            _shortened(name) if most else name,
            _time(own.seconds, own.is_estimate),
            f"{own.utterances:,}",
            f"{own.recordings:,}",
        )
        for name, own in times.items()
        if name in shown
    ]
    width = max(len(row[0]) for row in rows)
    for name, time, utterances, recordings in rows:
        yield f"{name:{width}}  {time:>14}  {utterances:>10}  {recordings:>10}"
    if left_out := len(times) - len(shown):
        yield f"... and {left_out:,} more with less audio; --max-speakers=0 lists all"


def _section(title: str, groups: Iterable[Group]) -> Iterator[str]:
    """Yield a title, and what is said of each group of files below their names, unless there are none."""
    by_files: dict[str, list[str]] = {}
    for group in groups:
        by_files.setdefault(group.files, []).append(group.text)
    if by_files:
        yield from ("", f"{title}:")
    for files, texts in by_files.items():
        yield f"  {files}"
        yield from (f"      {text}" for text in texts)


def _files(account: Account) -> Iterator[str]:
    """Yield the lines that say what the files other than recordings were taken for."""
    yield from _section("Parsed", [*account.parsed.values(), *account.notes.values()])
    yield from _section("Known to hold no speakers or times", account.plain.values())
    yield from _section("Passed over or guessed at, in whole or in part", account.doubts.values())
