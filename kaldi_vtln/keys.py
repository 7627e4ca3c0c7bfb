"""Names as Kaldi spells them: speakers and utterances as the keys of tables, and the names of options."""

import re
from collections.abc import Iterable, Mapping
from urllib.parse import quote

_HALVES = r"\ud800-\udc7f\udd00-\udfff"  # the surrogates that do not stand for a byte, as `decode` makes them
_UNFIT = re.compile(rf"[\s\x00-\x1f\x7f{_HALVES}]")


def table_key(name: str) -> str:
    """Make a name fit to be a key, by escaping its white space and control characters as in a URL.

    So is half of a surrogate pair, which JSON can hold and no file can.
    """
    return _UNFIT.sub(lambda match: quote(match[0], errors="surrogatepass"), name)


def decode(raw: bytes) -> str:
    """Decode one of Kaldi's keys or paths. Bytes that are not UTF-8 still come back from `encode`."""
    return raw.decode("utf-8", "surrogateescape")


def encode(text: str) -> bytes:
    """Give the bytes of a key or a path, which undoes `decode`."""
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return re.sub(f"[{_HALVES}]", "\ufffd", text).encode("utf-8", "surrogateescape")


def kaldi_sorted(keys: Iterable[str]) -> list[str]:
    """Sort keys as Kaldi expects them, which is the order of `LC_ALL=C sort`."""
    return sorted(keys, key=encode)


def by_speaker(utt2spk: Mapping[str, str]) -> dict[str, list[str]]:
    """Invert `utt2spk` into `spk2utt`, with speakers and utterances both in Kaldi's order."""
    spk2utt: dict[str, list[str]] = {speaker: [] for speaker in kaldi_sorted(set(utt2spk.values()))}
    for utterance in kaldi_sorted(utt2spk):
        spk2utt[utt2spk[utterance]].append(utterance)
    return spk2utt


def normal_name(name: str) -> str:
    """Spell an option's name as Kaldi compares it: in lower case, with hyphens for underscores."""
    return name.lower().replace("_", "-")
