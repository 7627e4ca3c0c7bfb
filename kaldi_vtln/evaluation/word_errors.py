"""Splitting a text into tokens in the way that suits any language, and counting errors between tokens."""

import re
import unicodedata

from rapidfuzz.distance import Levenshtein

from kaldi_vtln.formats.annotations.timed.chat_codes import has_chat_codes, without_chat_codes

# Thai, Lao, Tibetan, Myanmar, Khmer, kana and Han are written without spaces. Hangul has them, but writers
# and recognisers put them in different places.
_UNSPACED = "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff\u3005\u3007\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff"
_UNSPACED += "\uac00-\ud7a3\U00020000-\U000323af"
_TOKEN = re.compile(rf"[{_UNSPACED}]|[^\s{_UNSPACED}]+")
# Tags, as in <unk>, [a door slams], {COUGH}, ++BREATH++ and !SIL.
_TAG = re.compile(r"<(?!\s)[^<>]{0,30}>|\[[^\[\]]*\]|\{[^{}]{0,30}\}|\+\+\S+\+\+|!sil\b", re.IGNORECASE)
# The speaker's code that begins a line of CHAT, and a tag such as <unk>. CHAT's own angle brackets hold
# speech, and a code in square brackets follows them.
_BESIDE_CHAT = re.compile(r"^\*\w+:|<\w+>(?!\s*\[)")
_ZERO_WIDTH_SPACE = "\u200b"  # it parts words, where other format characters lie within them
_APOSTROPHES = re.compile("[`\u00b4\u2018\u2019\u02bb\u02bc\u05f3]")
# Punctuation that is written inside a word: Armenian's marks of stress, exclamation and question, Hebrew's
# mark of an acronym, and the dot in Catalan's l·l.
_WITHIN_WORDS = re.compile(
    '[\u055b\u055c\u055e\u05f4]|(?<=[\u05d0-\u05ea])"(?=[\u05d0-\u05ea])|(?<=l)\u00b7(?=l)'
)
# Letters that Unicode once wrote as a consonant, a virama and a joiner, and that no normal form composes:
# Malayalam's chillus and Bengali's khanda ta.
_JOINED_LETTERS = {
    "\u0d23\u0d4d\u200d": "\u0d7a",
    "\u0d28\u0d4d\u200d": "\u0d7b",
    "\u0d30\u0d4d\u200d": "\u0d7c",
    "\u0d32\u0d4d\u200d": "\u0d7d",
    "\u0d33\u0d4d\u200d": "\u0d7e",
    "\u0d15\u0d4d\u200d": "\u0d7f",
    "\u09a4\u09cd\u200d": "\u09ce",
}
_NUMBER = re.compile(r"(?<!\d)(\d+(?:[.,]\d+)+)")  # with a point or thousands, which are not punctuation


def spoken_text(text: str) -> str:
    """Remove tags and CHAT's codes from a text, and write each character in one way.

    Letters are composed with their accents, digits of any script become 0 to 9, and apostrophes become
    straight. Case and punctuation stay, since a language's rules may need them.
    """
    text = _APOSTROPHES.sub("'", text)
    # A code is known by the letter beside it, so a vowel sign or an accent must not come between them.
    decomposed = unicodedata.normalize("NFD", text)
    if has_chat_codes("".join(each for each in decomposed if unicodedata.category(each)[0] != "M")):
        text = without_chat_codes(_BESIDE_CHAT.sub(" ", text))
    text = _TAG.sub(" ", unicodedata.normalize("NFKC", text)).replace(_ZERO_WIDTH_SPACE, " ")
    for old, letter in _JOINED_LETTERS.items():
        text = text.replace(old, letter)
    text = "".join(each for each in text if unicodedata.category(each) != "Cf")
    return re.sub(r"\d", lambda digit: str(int(digit[0])), text)


def split_tokens(text: str) -> list[str]:
    """Split a text at its spaces, and into characters where its script has no spaces."""
    return _TOKEN.findall(text)


def bare_tokens(text: str) -> list[str]:
    """Split a text into tokens with no case, punctuation or symbols. Combining marks stay in their words."""
    parts = _NUMBER.split(_WITHIN_WORDS.sub("", text.casefold()).replace("i\u0307", "i").replace("'", ""))
    parts[::2] = (
        "".join(" " if unicodedata.category(each)[0] in "PSC" else each for each in part)
        for part in parts[::2]
    )
    return split_tokens("".join(parts))


def tokens_of(text: str) -> list[str]:
    """Give the words that a text says, or its characters where its script has no spaces.

    Example:
        >>> tokens_of("Don't <unk> stop!")
        ['dont', 'stop']
    """
    return bare_tokens(spoken_text(text))


def is_unspaced(token: str) -> bool:
    """Tell whether a token is a character of a script that is written without spaces."""
    return bool(re.match(f"[{_UNSPACED}]", token))


def count_errors(reference: list[str], heard: list[str]) -> int:
    """Count the fewest substitutions, deletions and insertions that turn `reference` into `heard`."""
    return Levenshtein.distance(reference, heard)
