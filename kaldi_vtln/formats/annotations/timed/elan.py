"""ELAN's `.eaf` files: tiers whose annotations point to shared slots of time.

pympi-ling is not used: what it writes lacks the parts that it does not know, such as sets of links.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote, unquote
from xml.etree.ElementTree import Element

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Changes, Document, Hints
from kaldi_vtln.formats.annotations.roles import is_person
from kaldi_vtln.formats.annotations.timed.chat_codes import without_chat_codes
from kaldi_vtln.formats.annotations.timed.source_text import Edit, Span
from kaldi_vtln.formats.annotations.timed.stamps import Stamp
from kaldi_vtln.formats.annotations.timed.tiered_text import TieredText
from kaldi_vtln.formats.annotations.timed.tiers import Interval, Tier, level_of, owner_of, read_tiers
from kaldi_vtln.formats.annotations.timed.timed_text import Mention, joined, listed
from kaldi_vtln.formats.annotations.timed.xml_tree import XmlTree, escaped, read_xml

_ACLEW_TIER = re.compile(r"(?:\w+@)?[FMU][ACU][0-9]{1,2}|(?:vcm|lex|mwu)@CHI")  # FA1 is the first woman
_ELECTRONIC = re.compile(r"[EFMU]E[0-9]{1,2}")  # ACLEW's tiers for a television or a toy
_ACLEW_SEXES = {"F": "female", "M": "male"}
_SCHEME = re.compile(r"file:(?://)?(?:/(?=[A-Za-z]:))?", re.IGNORECASE)
_URL_SAFE = "/:@!$&'()*+,;="  # which a URL's path may have as they are
_OTHER_TYPE = re.compile(r"gest|gaze|note|comment|event|action|cod(?:e|ing)", re.IGNORECASE)  # of a tier
_MIME_TYPES = {".wav": "audio/x-wav"}  # ELAN calls all other sound `audio/*`


class _Media(NamedTuple):
    """A recording that the annotations are linked to."""

    mentions: list[Mention]  # the relative URL comes first
    origin: Stamp | None  # the moment in it at which the annotations' clock starts
    mime_type: Span | None
    is_audio: bool


def _url_of(old: str, name: str) -> str:
    """Write a recording's path as a URL, with the scheme and the escapes of the `old` URL."""
    scheme = match[0] if (match := _SCHEME.match(old)) else ""
    if scheme.endswith("///") and name.startswith("/"):
        scheme = scheme[:-1]
    return escaped(scheme + (quote(name, _URL_SAFE, errors="replace") if unquote(old) != old else name))


def _media(tree: XmlTree, element: Element) -> _Media:
    """Parse a media descriptor."""
    urls = {key: url for key in ("RELATIVE_MEDIA_URL", "MEDIA_URL") if (url := element.get(key))}
    return _Media(
        [
            Mention(tree.span(element, key), unquote(_SCHEME.sub("", url, 1)), partial(_url_of, url))
            for key, url in urls.items()
        ],
        tree.milliseconds(element, "TIME_ORIGIN") if element.get("TIME_ORIGIN") else None,
        tree.span(element, "MIME_TYPE") if "MIME_TYPE" in element.attrib else None,
        element.get("MIME_TYPE", "").startswith("audio"),
    )


def _own_media(path: Path, all_media: Sequence[_Media]) -> _Media | None:
    """Choose the recording that a file is about: its namesake, and sound rather than video."""

    def rank(media: _Media) -> tuple[bool, bool]:
        is_namesake = any(PurePosixPath(each.name).stem == path.stem for each in media.mentions)
        return not is_namesake, not media.is_audio

    return min(all_media, key=rank, default=None)


def _value(annotation: Element) -> str:
    """Give an annotation's text."""
    return annotation.findtext("ANNOTATION_VALUE") or ""


def _aligned(tier: Element, times: Mapping[str, float]) -> dict[str, Interval]:
    """Give a tier's own intervals, by the annotations' ids.

    Annotations that meet at a slot with no time are joined into one, which has the id of the last.
    """
    intervals = {}
    open_at: dict[str, tuple[float | None, str]] = {}  # by a slot with no time: the start and the text so far
    for annotation in tier.iter("ALIGNABLE_ANNOTATION"):
        first, last = annotation.get("TIME_SLOT_REF1", ""), annotation.get("TIME_SLOT_REF2", "")
        start, before = open_at.pop(first, (times.get(first), ""))
        text = f"{before} {_value(annotation)}".strip()
        if last not in times:
            open_at[last] = start, text
        elif start is not None:
            intervals[annotation.get("ANNOTATION_ID") or last] = Interval(start, times[last], text)
    return intervals


def _symbolic(tier: Element, parents: Mapping[str, str], aligned: Mapping[str, Interval]) -> list[Interval]:
    """Give a symbolic tier's texts the times of the aligned annotations that they hang from."""
    texts = defaultdict(list)
    for annotation in tier.iter("REF_ANNOTATION"):
        texts[_ancestor(annotation.get("ANNOTATION_REF", ""), parents)].append(_value(annotation))
    return [aligned[key]._replace(label=joined(own)) for key, own in texts.items() if key in aligned]


def _ancestor(name: str, parents: Mapping[str, str]) -> str:
    """Follow references up to the tier or annotation that has no parent. A circle ends where it closes."""
    seen = set()
    while name in parents and name not in seen:
        seen.add(name)
        name = parents[name]
    return name


class _People(NamedTuple):
    """Whom the top-level tiers belong to."""

    participants: dict[str, str]  # by the name of each tier that may hold speech; empty if it does not say
    doubted: list[str]  # the tiers that are left out, but might be people


def _people(tops: Mapping[str, Element], is_aclew: bool) -> _People:
    """Decide by their names, types and participants which top-level tiers may hold someone's speech.

    In ACLEW's scheme a speaker's tier has their code as its name, and PARTICIPANT may say anything.
    """
    given = {name: tier.get("PARTICIPANT", "").strip() for name, tier in tops.items()}
    uses = Counter(participant for name, participant in given.items() if is_person(name))
    people = _People({}, [])
    for name, participant in given.items():
        is_of_other_type = _OTHER_TYPE.match(tops[name].get("LINGUISTIC_TYPE_REF", ""))
        if is_aclew and _ELECTRONIC.fullmatch(name):
            continue
        if is_person(name):
            is_own = participant and not is_aclew and uses[participant] == 1
            people.participants[name] = participant if is_own else name
        elif level_of(name):
            people.participants[name] = "" if is_aclew else participant
        elif (
            is_aclew
            or (is_of_other_type and name != participant)
            or (any(given.values()) and not participant)
        ):
            if not is_of_other_type:
                people.doubted.append(name)
        else:
            people.participants[name] = participant
    return people


def _tiers(
    elements: Mapping[str, Element], participants: Mapping[str, str], times: Mapping[str, float]
) -> Iterator[Tier]:
    """Yield the top-level tiers that have `participants`, and any dependent tier that has their words."""
    own = {name: _aligned(tier, times) for name, tier in elements.items()}
    aligned = {key: interval for intervals in own.values() for key, interval in intervals.items()}
    parents = {
        each.get("ANNOTATION_ID", ""): each.get("ANNOTATION_REF", "")
        for tier in elements.values()
        for each in tier.iter("REF_ANNOTATION")
    }
    roots = _roots(elements)
    for name, participant in participants.items():
        top = Tier(name, list(own[name].values()), participant, has_pauses=False)
        said = (each for each in elements if each != name == roots[each] and level_of(each) == "said")
        has_words = level_of(name) in ("", "said") and any(each.label for each in top.intervals)
        if not has_words and (child := next(said, None)):
            intervals = [*own[child].values(), *_symbolic(elements[child], parents, aligned)]
            yield Tier(child, intervals, owner_of(top), has_pauses=False)
        yield top


def _roots(elements: Mapping[str, Element]) -> dict[str, str]:
    """Name the top-level tier that each tier hangs from, or is."""
    parents = {name: parent for name, tier in elements.items() if (parent := tier.get("PARENT_REF"))}
    return {name: _ancestor(name, parents) for name in elements}


def _without_codes(tier: Tier) -> Tier:
    """Take the codes of CHAT, which ACLEW's scheme borrows, out of a tier's labels."""
    return tier._replace(
        intervals=[each._replace(label=without_chat_codes(each.label)) for each in tier.intervals]
    )


@dataclass(frozen=True, kw_only=True)
class ElanFile(TieredText):
    """An ELAN file, with `all_media` that it is linked to."""

    all_media: Sequence[_Media]

    def _renamed(self, changes: Changes) -> Iterator[Edit]:
        """Yield the edits of the URLs, and of the MIME type of a recording that is now of another kind."""
        for media in self.all_media:
            suffixes = []
            for mention in media.mentions:
                if (new := changes.name(mention.name)) != mention.name:
                    yield mention.span, mention.spelling(new)
                    if (suffix := PurePosixPath(new).suffix) != PurePosixPath(mention.name).suffix:
                        suffixes.append(suffix.lower())
            if suffixes and media.mime_type:
                yield media.mime_type, _MIME_TYPES.get(suffixes[0], "audio/*")

    def _moved(self, changes: Changes) -> Iterable[Edit]:
        """Give the edits of the slots, and of the origin in each linked recording that the corpus has."""
        own, origins = _own_media(self.path, self.all_media), []
        for media in self.all_media:
            if media.origin and media is own:
                origins.append(media.origin)
            elif media.origin and (
                names := [each.name for each in media.mentions if changes.sound(each.name)]
            ):
                origins.append(media.origin._replace(name=names[0]))
        return TieredText._moved(replace(self, stamps=[*self.stamps, *origins]), changes)


def _slots(tree: XmlTree, origin: float) -> dict[str, Stamp]:
    """Parse the slots that have times, by their ids. Each is owned by the top-level tier that uses it."""
    elements = {tier.get("TIER_ID", ""): tier for tier in tree.root.iter("TIER")}
    owners = {
        each.get(key): root
        for name, root in _roots(elements).items()
        for each in elements[name].iter("ALIGNABLE_ANNOTATION")
        for key in ("TIME_SLOT_REF1", "TIME_SLOT_REF2")
    }
    slots = {}
    for slot in tree.having("TIME_VALUE"):
        if (key := slot.get("TIME_SLOT_ID", "")) in slots:
            raise tree.error(slot, f"it has a second slot called {key!r}; save it again in ELAN")
        slots[key] = tree.milliseconds(slot, "TIME_VALUE")._replace(origin=origin, owner=owners.get(key, ""))
    return slots


def read(path: Path, hints: Hints) -> Document | None:
    """Read an ELAN file."""
    tree = read_xml(path)
    if tree.root.tag != "ANNOTATION_DOCUMENT" and not any(True for _ in tree.having("TIME_VALUE")):
        return None
    for header in tree.having("TIME_UNITS"):
        if (unit := header.get("TIME_UNITS")) != "milliseconds":
            raise VtlnError(f"{path} counts time in {unit}; save it again in ELAN, which uses milliseconds")
    all_media = [_media(tree, element) for element in tree.root.iter("MEDIA_DESCRIPTOR")]
    media = _own_media(path, all_media)
    origin = media.origin.seconds if media and media.origin else 0.0
    slots = _slots(tree, origin)
    times = {key: origin + stamp.seconds for key, stamp in slots.items()}

    elements = {tier.get("TIER_ID", ""): tier for tier in tree.root.iter("TIER") if len(tier)}
    tops = {name: tier for name, tier in elements.items() if not tier.get("PARENT_REF")}
    is_aclew = any(_ACLEW_TIER.fullmatch(tier.get("TIER_ID", "")) for tier in tree.root.iter("TIER"))
    people = _people(tops, is_aclew)
    tiers = list(_tiers(elements, people.participants, times))
    reading = read_tiers(list(map(_without_codes, tiers)) if is_aclew else tiers)
    turns = [
        turn._replace(sex=_ACLEW_SEXES.get(turn.speaker[0], ""))
        if _ACLEW_TIER.fullmatch(turn.speaker)
        else turn
        for turn in reading.turns
    ]

    notes, doubts = list(reading.notes), []
    if others := [name for name in elements if name not in people.participants]:
        notes.append(f"these tiers depend on others, or hold no one's speech: {listed(others, 12)}")
    if people.doubted:
        cause = "are not named by ACLEW's codes" if is_aclew else "have no PARTICIPANT, as the others do"
        doubts.append(f"the tiers {listed(people.doubted)} are not taken for speakers, since they {cause}")
    if loose := [name for name in tops if name in reading.owners and _has_loose_ends(tops[name], times)]:
        doubts.append(f"annotations with no time are left out, or joined to the next, in {listed(loose)}")
    return ElanFile(
        path,
        "an ELAN file",
        media=media.mentions[0].name if media and media.mentions else OWN_RECORDING,
        source=tree.source,
        stamps=list(slots.values()),
        cues=turns,
        words=reading.words,
        notes=notes,
        doubts=doubts,
        reading=reading,
        all_media=all_media,
    )


def _has_loose_ends(tier: Element, times: Mapping[str, float]) -> bool:
    """Tell whether some annotation of a tier starts or ends at a slot that has no time."""
    keys = ("TIME_SLOT_REF1", "TIME_SLOT_REF2")
    return any(each.get(key) not in times for each in tier.iter("ALIGNABLE_ANNOTATION") for key in keys)
