"""Praat's TextGrids with a tier for each speaker, as the Montreal Forced Aligner takes and writes them."""

import re
from pathlib import Path

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.text_files import check_size, text_lines
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

# Tiers with these names are levels of one speaker's speech. "anna - words" is Anna's.
_LEVELS = re.compile(
    r"(?:(.+?)(?: - |[-_@.]))??(?:words?|phones?|phonemes?|phon|syllables?|segments?|vowels?|utterances?|utt|"
    r"sentences?|phrases?|text|transcript(?:ion)?s?|translations?|gloss(?:es)?|ort(?:ho(?:graphy)?)?|ipa|"
    r"(?:ort-|kan-)?mau|kan|trn|notes?|comments?|tones?|breaks?|misc|silences?|noises?|events?|labels?|default)",
    re.IGNORECASE,
)
# Tiers with these names hold the transcript.
_WORDS = re.compile(
    r"(?:^|[ _@.-])(?:words?|utt(?:erances?)?|sentences?|phrases?|text|transcript\w*|ort\w*)$", re.I
)
_SPEAKER_TIERS = {"speaker", "speakers", "turns", "diarization", "diarisation"}  # whose labels are the names
_PAUSES = {"", "sil", "sp", "<sil>", "<p:>", "<eps>", "#", "_"}  # labels that are not speech

# These four were chosen by hand; no measurement is recorded.
_MOST_OVERLAP = 0.7  # share of a tier's time; speakers take turns, but levels of the same speech overlap
_LONGEST_GAP_SECONDS = 0.3  # between the words of one turn
_MOST_SPEAKERS = 20  # different labels in a tier whose labels are the speakers' names
_SHORTEST_SECONDS = 0.12  # of a speaker's median interval; shorter ones mark bursts, closures and the like

_Intervals = list[tuple[float, float, str]]  # each one's start and end in seconds, and its label


def _tiers(path: Path) -> list[tuple[str, _Intervals]]:
    """Read the name and the intervals of each interval tier, leaving out pauses and empty tiers."""
    from praatio.utilities.errors import PraatioException
    from praatio.utilities.textgrid_io import parseTextgridStr

    check_size(path)
    text = "".join(line.rstrip("\r\n") + "\n" for line in text_lines(path))
    if "ooTextFile" not in text[:100]:
        raise VtlnError(f"{path} is not a TextGrid in text form; in Praat, choose 'Save as text file'")
    try:
        tiers = [each for each in parseTextgridStr(text)["tiers"] if each["class"] == "IntervalTier"]
        rows = [
            [(float(start), float(end), label.strip()) for start, end, label in each["entries"]]
            for each in tiers
        ]
    except (PraatioException, ValueError, LookupError, TypeError) as error:
        raise VtlnError(f"{path} is truncated, or is not a TextGrid") from error
    said = ([row for row in own if row[2].lower() not in _PAUSES and 0 <= row[0] < row[1]] for own in rows)
    return [(tier["name"].strip(), own) for tier, own in zip(tiers, said, strict=True) if own]


def _joined(intervals: _Intervals) -> _Intervals:
    """Join intervals that follow each other closely, such as words, into turns."""
    turns = [[intervals[0]]]
    for interval in intervals[1:]:
        if interval[0] - turns[-1][-1][1] > _LONGEST_GAP_SECONDS:
            turns.append([])
        turns[-1].append(interval)
    return [(own[0][0], own[-1][1], " ".join(each[2] for each in own)) for own in turns]


def _overlap(one: _Intervals, other: _Intervals) -> float:
    """Measure the share of the shorter tier's time that the other tier covers too."""
    spans, edges = (np.array([each[:2] for each in own]) for own in (one, other))
    covered = np.cumsum(np.diff(edges.ravel(), prepend=edges[0, 0]) * (np.arange(edges.size) % 2))
    both = np.diff(np.interp(spans, edges.ravel(), covered)).sum()
    return float(both / min(np.diff(spans).sum(), covered[-1]))


def textgrid_words(path: Path) -> str | None:
    """Read the transcript in one speaker's TextGrid, or give None if it has none.

    It comes from the first tier of words or sentences, or from the only tier.
    """
    tiers = _tiers(path)
    said = [own for name, own in tiers if _WORDS.search(name) or len(tiers) == 1]
    return " ".join(label for _, _, label in said[0]) if said else None


def read_textgrid(path: Path) -> list[SpeakerTurn]:
    """Read the turns in a TextGrid: the labelled intervals of each speaker's first tier.

    A tier with a name such as `speaker` has the speakers as its labels instead. There are no turns if the
    tiers are not speakers.
    """
    speakers: dict[str, _Intervals] = {}
    for name, intervals in _tiers(path):
        if name.lower() in _SPEAKER_TIERS and len({each[2] for each in intervals}) <= _MOST_SPEAKERS:
            return [SpeakerTurn(path.stem, label, None, start, end) for start, end, label in intervals]
        level = _LEVELS.fullmatch(name)
        are_turns = np.median([end - start for start, end, _ in intervals]) >= _SHORTEST_SECONDS
        if level and level[1]:
            speakers.setdefault(level[1], _joined(intervals))
        elif not level and name and are_turns:
            speakers.setdefault(name, intervals)
    tiers = sorted(speakers.values(), key=lambda own: -sum(end - start for start, end, _ in own))
    if len(tiers) > 1 and all(_overlap(tiers[0], other) > _MOST_OVERLAP for other in tiers[1:]):
        return []
    return [
        SpeakerTurn(path.stem, speaker, None, *interval)
        for speaker, own in speakers.items()
        for interval in own
    ]
