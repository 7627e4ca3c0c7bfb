"""Times that stand among words: Whisper's tokens, times in brackets, and those that a comment mentions."""

import math
import re
from collections.abc import Iterator

from kaldi_vtln.formats.annotations.document import SoundFacts
from kaldi_vtln.formats.annotations.timed.stamps import SLACK_SECONDS, Stamp, clock_seconds

CLOCK = r"[0-9]{1,3}(?::[0-5][0-9]){1,2}(?:[.,][0-9]{1,3})?"
_DECIMAL = r"[0-9]{1,6}\.[0-9]{1,9}"
_TIME = rf"(?:{CLOCK}|{_DECIMAL}s?)"
_WHISPER_TIME = re.compile(rf"<\|({_DECIMAL})\|>")
_WHISPER_STEP_SECONDS = 0.02  # between the times that Whisper has tokens for
_WHISPER_TOKEN = re.compile(r"<\|[\w.]{1,24}\|>|\[_(?:BEG_|TT_[0-9]+)\]")  # the last two are whisper.cpp's
_MARKED = re.compile(rf"[\[(<{{]\|? ?(?P<time>{_TIME})(?: ?(?:--?>|[-\u2013,]) ?{_TIME})? ?\|?[\])>}}]")
_ASIDE = re.compile(r"\([0-9]+:[0-9]{2}\)")
_MENTIONED = re.compile(
    rf"(?<![\w:.])(?:(?P<clock>{CLOCK})(?![0-9:]| ?(?:[ap]\.?m\b|o'clock|uhr\b|utc\b|gmt\b))|"
    r"(?![0-9]{1,3}0s\b)(?P<count>[0-9]{1,9}(?:\.[0-9]+)?) ?(?P<unit>ms|msec|s|secs?|seconds?)\b|"
    rf"(?P<first>{_DECIMAL})(?: ?[-\u2013] ?| to |\s*\|\s*|\s+){_DECIMAL}(?!\.?\w)|"
    rf"(?:at|from|until|after|around|t ?=) ?(?P<moment>{_DECIMAL})(?!\.?\w| ?(?:%|k?hz|db|[ap]\.?m\b)))",
    re.IGNORECASE,
)


def _as_token(old: str, seconds: float) -> str:
    """Write a time as the nearest for which Whisper has a token."""
    return f"{round(seconds / _WHISPER_STEP_SECONDS) * _WHISPER_STEP_SECONDS:.2f}"


def whisper_stamps(text: str) -> list[Stamp]:
    """Find the times of Whisper's tokens, such as `<|2.00|>`."""
    return [Stamp(match.span(1), float(match[1]), _as_token) for match in _WHISPER_TIME.finditer(text)]


def are_in_order(stamps: list[Stamp]) -> bool:
    """Tell whether stamps never go back, as Whisper's do where they count from each window of 30 s."""
    times = [stamp.seconds for stamp in stamps]
    return times == sorted(times)


def without_tokens(text: str) -> str:
    """Put a space in place of each of Whisper's tokens."""
    return _WHISPER_TOKEN.sub(" ", text)


def without_marks(text: str) -> str:
    """Remove Whisper's tokens and any times in brackets from some words. "(10:30)" may have been said."""
    bare = _MARKED.sub(lambda mark: mark[0] if _ASIDE.fullmatch(mark[0]) else " ", without_tokens(text))
    return text if bare == text else " ".join(bare.split())


def marked_times(text: str) -> Iterator[float]:
    """Yield the times in seconds that are marked off from the words of a text, and so were not said."""
    return (clock_seconds(match["time"].removesuffix("s")) for match in _MARKED.finditer(text))


def mentioned_times(text: str) -> Iterator[float]:
    """Yield in seconds whatever may be a time in a comment, such as "0:03", "2.5 s" or "1.5-3.0"."""
    yield from marked_times(text)
    for match in _MENTIONED.finditer(text):
        value = clock_seconds(match["clock"] or match["count"] or match["first"] or match["moment"])
        yield value / 1000 if (match["unit"] or "").lower().startswith("m") else value


def is_comment(name: str) -> bool:
    """Tell by its name whether a field or a column has remarks on a recording, and not what is said in it."""
    return bool(re.search("comment|note|remark|descri|reason|issue|observ|summary", name, re.IGNORECASE))


def fits(seconds: float, sound: SoundFacts | None) -> bool:
    """Tell whether a time could be a moment in a recording, as 10:30 cannot in a short one."""
    return seconds <= (sound.seconds + SLACK_SECONDS if sound else math.inf)
