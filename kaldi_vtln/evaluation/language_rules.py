"""Each language's rules for writing the same speech in one way, mostly from whisper-normalizer.

The library's normalisers are taken in two parts, for spelling and for numbers. Whole, they would make one
token of "one two three four", and a zero of the letter O, even where neither text has a digit.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from kaldi_vtln.evaluation.word_errors import bare_tokens, tokens_of

# The other names of the languages that have rules: Whisper's, and the ISO 639-3 codes that MMS uses.
_NAMES = {
    "ar": "arabic ara arb",
    "bn": "bengali ben",
    "de": "german deu",
    "en": "english eng",
    "es": "spanish spa",
    "fr": "french fra",
    "gu": "gujarati guj",
    "he": "hebrew heb",
    "hi": "hindi hin",
    "it": "italian ita",
    "ja": "japanese jpn",
    "kn": "kannada kan",
    "ml": "malayalam mal",
    "nl": "dutch nld",
    "or": "odia ory",
    "pa": "punjabi pan",
    "pt": "portuguese por",
    "ru": "russian rus",
    "ta": "tamil tam",
    "te": "telugu tel",
    "tr": "turkish tur",
    "zh": "chinese zho cmn mandarin yue cantonese",
}
_INDIC = ("bn", "gu", "hi", "kn", "ml", "or", "pa", "ta", "te")
_HAN_NUMERALS = "零\u3007一二两三四五六七八九十百千万亿"  # those that the library reads

# Words that are common in English, and rare in other languages that use its alphabet.
_ENGLISH_WORDS = re.compile(
    "the|and|you|your|that|this|with|what|have|they|there|it|she|his|from|not|were|would|going|because|yes"
    "|one|two|three|four|five|seven|eight|nine|twenty|thirty|forty|fifty|hundred"
)
# Transcripts are taken for English if those make up this share of their words. They are 22% of the words of
# speechocean762's training set, and 30% of AN4's.
_ENGLISH_SHARE = 0.08
_ACCENTED = re.compile("[\u00c0-\u024f\u1e00-\u1eff]")  # a Latin letter that English does not have
_OTHER_SCRIPT = re.compile(r"(?<!\S)(\S*[^\W\d\x00-\u036f]\S*)")  # a word with a letter that is not Latin


def _unchanged(text: str) -> str:
    return text


@dataclass(frozen=True)
class LanguageRules:
    """How one language's texts are rewritten, so that two ways to write the same speech compare equal."""

    code: str
    forgives: tuple[str, ...]  # the differences that the rules remove, as the report names them
    respell: Callable[[str], str] = _unchanged
    to_digits: Callable[[str], str] = _unchanged  # takes respelled text, and writes its numbers in digits
    fillers: re.Pattern[str] | None = None  # which are not words
    has_optional_points: bool = False  # whether `respell` removes vowel marks that most writers leave out
    joins_letters: bool = False  # whether a word may stand for its letters, as USA does for U S A

    @property
    def name(self) -> str:
        """The language's name in English."""
        return _NAMES[self.code].split()[0].title()


def is_english(texts: Iterable[str]) -> bool:
    """Tell from their commonest words whether some transcripts are in English.

    Transcripts with many accented words are not, since the rules of English would forgive a wrong accent.
    """
    words = [word for text in texts for word in tokens_of(text)]
    if sum(bool(_ACCENTED.search(word)) for word in words) > _ENGLISH_SHARE * len(words):
        return False
    return sum(bool(_ENGLISH_WORDS.fullmatch(word)) for word in words) > _ENGLISH_SHARE * len(words)


def rules_for(language: str) -> LanguageRules | None:
    """Give the rules of a language, such as en, en-GB, eng or English, or None if there are none for it."""
    asked = re.split("[-_]", language.lower().strip("<|> "))[0]
    code = next((code for code, names in _NAMES.items() if asked in (code, *names.split())), None)
    if code == "en":
        return _english()
    if code in ("de", "es", "fr", "it", "nl", "pt"):
        return _west_european(code)
    if code in _INDIC:
        return _indic(code)
    return _of_own_script(code) if code else None


def _english() -> LanguageRules:
    """Make the rules of English, which are those of Whisper's paper."""
    from whisper_normalizer.english import EnglishTextNormalizer

    words = EnglishTextNormalizer()
    numbers, words.standardize_numbers = words.standardize_numbers, _unchanged

    def respell(text: str) -> str:
        # The library would join a quoted word to the one before it, and delete all that lies in brackets.
        text = re.sub(r"(?<!\w)'(?!(?:s|d|ll|re|ve|m)\b)|[<>\[\]()]", " ", text.lower())
        # It would also remove the vowel signs and tone marks from the words of other scripts.
        parts = _OTHER_SCRIPT.split(text.replace("&", " and "))
        parts[::2] = map(words, parts[::2])
        return " ".join(parts)

    def to_digits(text: str) -> str:
        # The library would drop the zeros that begin 007, and it writes 1 as "one".
        text = re.sub(r"(?<![\d.])0\d+", lambda number: " ".join(number[0]), text)
        with suppress(AssertionError):  # a loop gave it more digits than Python will read as one number
            text = numbers(text)
        return re.sub(r"\bone(?=s?\b)", "1", text)

    forgives = "fillers", "contractions", "British spellings", "spelled letters", "numbers in digits or words"
    fillers = re.compile(r"(?<![\w'])(?:u+h+|u+h*m+|h+m+|m+h?m+|erm)(?![\w'])", re.IGNORECASE)
    return LanguageRules("en", forgives, respell, to_digits, fillers, joins_letters=True)


def _west_european(code: str) -> LanguageRules:
    """Make the rules of a language whose numbers text2num reads, as whisper-normalizer's French does."""
    from text_to_num import alpha2digit

    def respell(text: str) -> str:
        text = " ".join(bare_tokens(text.replace("'", " ")))
        return text.replace("dreissig", "dreißig").replace("veintiún", "veintiuno")  # as text2num knows them

    forgives = "spaces at apostrophes", "numbers in digits or words"
    return LanguageRules(code, forgives, respell, lambda text: alpha2digit(text, code, 0))


def _indic(code: str) -> LanguageRules:
    """Make the rules of an Indian language. The library spells its numbers out as it respells."""
    from whisper_normalizer import indic

    normalise = getattr(indic, f"{_NAMES[code].split()[0].title()}Normalizer")()

    def respell_word(word: str) -> str:
        try:
            return normalise(word)
        except (LookupError, ValueError):  # a number that it has no words for
            return word

    def respell(text: str) -> str:
        # Given a whole text, the library would replace the 2 of 28 if a 2 came earlier.
        return " ".join(map(respell_word, bare_tokens(re.sub(r"(?<=\d),(?=\d\d)", "", text))))

    return LanguageRules(code, ("ways to encode a letter", "numbers in digits or words"), respell)


def _of_own_script(code: str) -> LanguageRules:
    """Make the rules of Arabic, Chinese, Hebrew, Japanese, Russian or Turkish."""
    from whisper_normalizer import international

    if code == "ar":
        forgives = "vowel marks that only one text has", "forms of alef, hamza and ya"
        return LanguageRules(code, forgives, international.ArabicTextNormalizer(), has_optional_points=True)
    if code == "he":
        without_points = partial(re.sub, "[\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4\u05c5\u05c7]", "")
        return LanguageRules(
            code, ("points that only one text has",), without_points, has_optional_points=True
        )
    if code == "ru":
        return LanguageRules(code, ("the dots of yo",), international.RussianTextNormalizer())
    if code == "tr":
        return LanguageRules(code, ("the case of the dotless i",), partial(re.sub, "I", "\u0131"))
    to_digits = partial(_han_to_digits, international.ChineseTextNormalizer())
    return LanguageRules(code, ("numbers in digits or characters",), to_digits=to_digits)


def _han_to_digits(read: Callable[[str], str], text: str) -> str:
    """Write the numbers of a Chinese or Japanese text in digits. `read` does that for a whole number.

    It is given only the numerals, as it would remove every space, and so make one token of any English words.
    """
    text = re.sub(f"百分之([{_HAN_NUMERALS}点點\\d.]+)", r"\1%", text)
    text = re.sub(f"(?<![\\d.])(\\d{{1,4}})万(?![{_HAN_NUMERALS}\\d])", r"\g<1>0000", text)
    text = re.sub(f"[{_HAN_NUMERALS}]+", lambda numerals: read(numerals[0]), text)
    return re.sub(r"(?<=\d)[点點](?=\d)", ".", text)


def is_pointed(text: str) -> bool:
    """Tell whether most of the words of an Arabic or Hebrew text have vowel marks."""
    words = text.split()
    return 2 * sum(any(map(unicodedata.combining, word)) for word in words) > len(words)
