"""Telling by its spelling whether a label stands for a person, a pause or an event."""

import re
from collections.abc import Collection

from kaldi_vtln.formats.annotations import roles

_PAUSES = {"", "sil", "sp", "pau", "h#", "<sil>", "<p:>", "<eps>", "<s>", "</s>", "!enter", "!exit", "#", "_"}
# The classes of voice activity detectors, of classifiers of voices and cries, and of NIST's references.
_NOBODY = re.compile(
    r"(?:non?[ _-]?)?speech|voiced?|unvoiced|sounding|silent|sil(?:ence)?s?|pauses?|noises?|no[ _-]?energy|"
    r"music|overlap(?:ped|s)?|ovl|cross[ _-]?talk|laugh(?:s|ter|ing)?|cough(?:s|ing)?|breath(?:s|ing)?|"
    r"applause|background|jingle|inter_segment_gap|excluded_region|(?-i:CRY|NCS|CNS)",
    re.IGNORECASE,
)
# No word is spelled as these are: a diariser's labels, and the codes of CHAT, classifiers and ACLEW.
_NUMBERED = re.compile(r"(?i:(?:speaker|spkr?|talker)[ _-]?(?:[0-9]+|[a-z]))|S[0-9]{1,2}")
_CODE = re.compile(r"K?CHI|OCH|MOT|FAT|FEM|MAL|INV|PAR|[FMU][ACU][0-9]{1,2}")


def is_pause(label: str) -> bool:
    """Tell whether a label is one that aligners give to the time between words."""
    return label.strip().lower() in _PAUSES


def is_nobody(label: str) -> bool:
    """Tell whether a label, which stands where a speaker's name might, is a class of sound instead."""
    return bool(_NOBODY.fullmatch(label))


def is_role(label: str) -> bool:
    """Tell whether a label is one that diarisers and transcribers give to a person, such as CHI or spk2."""
    return bool(_NUMBERED.fullmatch(label) or _CODE.fullmatch(label)) or roles.is_role(label)


def are_codes(labels: Collection[str]) -> bool:
    """Tell whether some different labels can only be speakers, and not words that are said, as "mother" can.

    They are numbered speakers, or several codes, or the first two or more capital letters.
    """
    if len(labels) < 2:
        return any(map(_NUMBERED.fullmatch, labels))
    are_letters = sorted(labels) == list("ABCDEFGH"[: len(labels)])
    return are_letters or all(_NUMBERED.fullmatch(label) or _CODE.fullmatch(label) for label in labels)
