"""LENA's `.its` files: a day's recording, divided into segments by the kind of voice or sound."""

import re
from collections.abc import Iterator
from pathlib import Path

from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Document, Hints
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, as_period, period_seconds
from kaldi_vtln.formats.annotations.timed.timed_text import TimedText, listed
from kaldi_vtln.formats.annotations.timed.xml_tree import XmlTree, read_xml
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

# The voices that are near, with their sex: the child who wears the recorder, other children, women and men.
_VOICES = {"CHN": "", "CXN": "", "FAN": "female", "MAN": "male"}
_MOMENT = re.compile(r"(?:start|end)(?:Time|(?:Utt|Cry|Vfx)[0-9]*)")


def _moments(tree: XmlTree) -> Iterator[Stamp]:
    """Yield every start and end on the recording's clock."""
    for element in tree.root.iter():
        for key, text in element.attrib.items():
            if _MOMENT.fullmatch(key) and (seconds := period_seconds(text)) is not None:
                yield Stamp(tree.span(element, key), seconds, as_period)


def read(path: Path, hints: Hints) -> Document | None:
    """Read an ITS file. Far voices, overlaps, television, noise and silence are no speakers."""
    tree = read_xml(path)
    if tree.root.tag != "ITS":
        return None
    cues, others = [], set()
    for segment in tree.root.iter("Segment"):
        start, end = (period_seconds(segment.get(key, "")) for key in ("startTime", "endTime"))
        if start is None or end is None:
            raise tree.error(segment, "a segment needs a startTime and an endTime, such as PT1.25S")
        if (voice := segment.get("spkr", "")) in _VOICES:
            cues.append(SpeakerTurn(OWN_RECORDING, voice, None, start, end, sex=_VOICES[voice]))
        else:
            others.add(voice)
    return TimedText(
        path,
        "LENA's segments",
        source=tree.source,
        stamps=list(_moments(tree)),
        cues=cues,
        notes=[f"these classes are far or no voices, and no speakers: {listed(sorted(others), 12)}"]
        if others
        else [],
        unmoved="summed lengths and times of day",
    )
