"""Telling by its spelling whether a label stands for a pause or an event. roles.py knows the people."""

import re

_PAUSES = {"", "sil", "sp", "pau", "h#", "<sil>", "<p:>", "<eps>", "<s>", "</s>", "!enter", "!exit", "#", "_"}
# The classes of voice activity detectors, of classifiers of voices and cries, and of NIST's references.
_NOBODY = re.compile(
    r"(?:non?[ _-]?)?speech|voiced?|unvoiced|sounding|silent|sil(?:ence)?s?|pauses?|noises?|no[ _-]?energy|"
    r"music|overlap(?:ped|s)?|ovl|cross[ _-]?talk|laugh(?:s|ter|ing)?|cough(?:s|ing)?|breath(?:s|ing)?|"
    r"applause|background|jingle|inter_segment_gap|excluded_region|(?-i:CRY|NCS|CNS)",
    re.IGNORECASE,
)


def is_pause(label: str) -> bool:
    """Tell whether a label is one that aligners give to the time between words."""
    return label.strip().lower() in _PAUSES


def is_nobody(label: str) -> bool:
    """Tell whether a label, which stands where a speaker's name might, is a class of sound instead."""
    return bool(_NOBODY.fullmatch(label))
