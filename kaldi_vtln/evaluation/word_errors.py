"""Splitting transcripts into tokens, and counting the errors of a hypothesis against its reference."""

import re
import unicodedata

from rapidfuzz.distance import Levenshtein

# Thai, Lao, Tibetan, Myanmar, Khmer, kana and Han are written without spaces. Hangul has them, but writers
# and recognisers put them in different places.
_UNSPACED = "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff"
_UNSPACED += "\uac00-\ud7a3\U00020000-\U000323af"
_TOKEN = re.compile(rf"[{_UNSPACED}]|[^\s{_UNSPACED}]+")
_TAG = re.compile(r"<[^<>]{0,30}>|\[[^\[\]]{0,30}\]|\{[^{}]{0,30}\}|\+\+\S+\+\+|!sil\b")  # as in <unk>
_ZERO_WIDTH_SPACE = (
    "\u200b"  # it parts words, where other format characters, such as joiners, lie within them
)
_APOSTROPHES = "'`\u2018\u2019\u02bc"


def _plain(character: str) -> str:
    """Drop an apostrophe or a format character, and turn punctuation or a word separator into a space."""
    kind = unicodedata.category(character)
    if character in _APOSTROPHES or (kind == "Cf" and character != _ZERO_WIDTH_SPACE):
        return ""
    return " " if kind[0] in "PC" or character in "|\u2581" else character


def tokens_of(text: str) -> list[str]:
    """Split a transcript into words, or into characters where its script has no spaces.

    Case, punctuation and tags such as `<unk>` are removed.
    """
    folded = unicodedata.normalize("NFKC", text).casefold().replace("i\u0307", "i")
    return _TOKEN.findall("".join(map(_plain, _TAG.sub(" ", folded))))


def is_unspaced(token: str) -> bool:
    """Tell whether a token is a character of a script that is written without spaces."""
    return bool(re.match(f"[{_UNSPACED}]", token))


def count_errors(reference: list[str], heard: list[str]) -> int:
    """Count the fewest substitutions, deletions and insertions that turn `reference` into `heard`."""
    return Levenshtein.distance(reference, heard)
