"""Telling whether a column called `label` or `name` plainly holds people, and not classes or keywords."""

import re
from collections.abc import Sequence

NAMES = ("label", "name", "fullname", "firstname")  # of such columns, in their plain form
# A numbered person, as in VoxCeleb and VCTK, or one of TIMIT's.
_NUMBERED = re.compile(
    r"(?:speaker|spkr?|talker|subj(?:ect)?|participant|person|child|kid|user|actor|reader)[ _-]?[0-9]+|"
    r"id[0-9]{5}|p[0-9]{3}|[mf][a-z]{3}[0-9]",
    re.IGNORECASE,
)
_WRITTEN_NAME = re.compile(r"([^\W\d_]+)(?:[ _.'-]+[^\W\d_]+){0,2}\.?")
# Common given names that are not also everyday words.
_GIVEN = """aaron adam ahmed alan albert alex alexander ali alice amanda amelia amir amy ana andrea andreas
    andrew angela ann anna anne anthony antonio arthur barbara ben benjamin beth betty bob brian bruno carl
    carla carlos carmen carol caroline catherine charles charlie charlotte chloe chris christian christine
    christopher claire clara claudia dan daniel dave david deborah diana diego dora edward elena elizabeth
    ella ellen emily emma eric erik ethan eva eve fatima felix fiona francesco fred gabriel gary george
    giulia greg hannah hans harry helen henry hiroshi hugo ian ines irene isabel isabella ivan jack jackson
    jacob james jan jane jason jean jeff jennifer jenny jessica jim joan joe johanna john jonas jonathan
    jorge jose joseph josh juan julia julie karen karl kate katherine ken kevin kim lars laura lauren lea
    lena leo liam lily linda lisa louis louise lucas lucia lucy luis lukas luke marco margaret maria marie
    mario marta martha martin mary matt matthew maya mei mia michael michelle miguel mike mohammed monica
    muhammad nancy natalie nick nicolas nicole nina noah nora olga oliver olivia omar oscar pablo patricia
    patrick paul paula pedro peter philip pierre priya rachel rahul raj rebecca richard robert ruth ryan sam
    samuel sandra sara sarah scott sean simon sofia sophia sophie stefan stephen steve steven susan theo
    thomas tim tom tony victor victoria wei william yuki zoe"""
_GIVEN_NAMES = frozenset(_GIVEN.split())


def are_people(values: Sequence[str]) -> bool:
    """Tell whether values are all numbered people who come again, or names of which most are given names."""
    distinct = set(values)
    if all(map(_NUMBERED.fullmatch, distinct)):
        return len(distinct) < len(values)
    names = [match[1].lower() for match in map(_WRITTEN_NAME.fullmatch, distinct) if match]
    return len(names) == len(distinct) > 1 and 2 * sum(name in _GIVEN_NAMES for name in names) > len(names)
