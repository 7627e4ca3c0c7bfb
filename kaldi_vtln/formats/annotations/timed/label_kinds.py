"""Telling by its spelling whether a label stands for a person, a pause or an event."""

import re
from collections.abc import Collection

_PAUSES = {"", "sil", "sp", "pau", "h#", "<sil>", "<p:>", "<eps>", "<s>", "</s>", "!enter", "!exit", "#", "_"}
# The classes of voice activity detectors, of classifiers of voices and cries, and of NIST's references.
_NOBODY = re.compile(
    r"(?:non?[ _-]?)?speech|voiced?|unvoiced|sounding|silent|sil(?:ence)?s?|pauses?|noises?|no[ _-]?energy|"
    r"music|overlap(?:ped|s)?|ovl|cross[ _-]?talk|laugh(?:s|ter|ing)?|cough(?:s|ing)?|breath(?:s|ing)?|"
    r"applause|background|jingle|inter_segment_gap|excluded_region|(?-i:CRY|NCS|CNS)",
    re.IGNORECASE,
)
_ROLE = re.compile(
    r"(?i:(?:speaker|spkr?|talker)[ _-]?(?:[0-9]+|[a-z])|(?:child|mother|father|parent|adult|interviewer|"
    r"interviewee|participant|experimenter|teacher|student|doctor|patient|agent|caller|customer|host|guest|"
    r"male|female)[ _-]?[0-9]?)|K?CHI|OCH|MOT|FAT|FEM|MAL|INV|PAR|[FMU][ACU][0-9]{1,2}|S[0-9]{1,2}"
)


def is_pause(label: str) -> bool:
    """Tell whether a label is one that aligners give to the time between words."""
    return label.strip().lower() in _PAUSES


def is_nobody(label: str) -> bool:
    """Tell whether a label, which stands where a speaker's name might, is a class of sound instead."""
    return bool(_NOBODY.fullmatch(label))


def is_role(label: str) -> bool:
    """Tell whether a label is one that diarisers and transcribers give to a person, such as CHI or spk2."""
    return bool(_ROLE.fullmatch(label))


def are_roles(labels: Collection[str]) -> bool:
    """Tell whether some different labels are all roles, or are the first two or more capital letters."""
    are_letters = len(labels) > 1 and sorted(labels) == list("ABCDEFGH"[: len(labels)])
    return are_letters or (bool(labels) and all(map(is_role, labels)))
