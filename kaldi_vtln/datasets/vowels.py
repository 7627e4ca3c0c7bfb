"""Which phones are vowels, for the formant search."""

import re
from collections.abc import Mapping

from kaldi_vtln.errors import VtlnError

_ARPABET_AND_TIMIT_VOWELS = "AA,AE,AH,AO,AW,AX,AX-H,AXR,AY,EH,ER,EY,IH,IX,IY,OW,OY,UH,UW,UX"


def vowel_classes(names: Mapping[int, str], vowels: str) -> dict[int, str]:
    """Give each vowel phone's class: its name without stress (`AH0`) or word position (`AH_B`).

    `names` has each phone's name by its id. `vowels` lists the vowels, as `--vowels` does; one that it lists
    with a stress or a position keeps that. If it is empty, they are those of ARPAbet and TIMIT, in upper or
    lower case.
    """

    def unplaced(name: str) -> str:
        return re.sub(r"_[BEIS]$", "", name)

    def bare(name: str) -> str:
        return re.sub(r"(?<=.)[0-9]$", "", unplaced(name))

    if vowels:
        wanted = set(re.split(r"[,\s]+", vowels))
        found = {
            phone: form(name)
            for form in (str, unplaced, bare)
            for phone, name in names.items()
            if form(name) in wanted
        }
    else:
        wanted = set(_ARPABET_AND_TIMIT_VOWELS.split(","))
        found = {phone: bare(name).upper() for phone, name in names.items() if bare(name).upper() in wanted}
    if not found:
        raise VtlnError(
            "phones.txt has none of the vowels that were looked for; name them with --vowels=a,e,i"
        )
    return found


def vowel_of_phone(
    names: Mapping[int, str], named: str, classes: list[str]
) -> tuple[list[str], dict[int, int]]:
    """Give the vowel classes, and the index among them of each vowel phone's class.

    The classes are `classes`, as a reference has them, or if that is empty all that the phone set has.
    `names` has each phone's name by its id, and `named` is the value of `--vowels`.
    """
    try:
        found = vowel_classes(names, named)
    except VtlnError:
        if not classes:
            raise
        found = {}
    if not named and not set(classes) <= set(found.values()):
        found |= vowel_classes(names, ",".join(classes))  # the reference was trained with --vowels
    classes = classes or sorted(set(found.values()))
    index = {phone: classes.index(name) for phone, name in found.items() if name in classes}
    if not index:
        raise VtlnError(f"phones.txt has none of the reference's vowels ({' '.join(classes)})")
    return classes, index
