"""The W3C's Timed Text (`.ttml`, `.dfxp`), in which an element's times count from its parent's start."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Document, Hints
from kaldi_vtln.formats.annotations.text_files import open_text
from kaldi_vtln.formats.annotations.timed.caption_voices import captions
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, as_clock, as_seconds, clock_seconds
from kaldi_vtln.formats.annotations.timed.timed_text import joined
from kaldi_vtln.formats.annotations.timed.xml_tree import XmlTree, read_xml
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_ROOT = re.compile(r"<(?:\w+:)?tt[\s>]")
_HEAD_CHARACTERS = 4096  # within which the root of an `.xml` file must start
_CLOCK = re.compile(r"[0-9]{1,6}(?::[0-9]{2}){1,2}(?:\.[0-9]{1,9})?")
_WITH_FRAMES = re.compile(r"([0-9]{1,6}:[0-9]{2}:[0-9]{2}):([0-9]{1,4})(?:\.[0-9]+)?")
_COUNT = re.compile(r"([0-9]{1,18}(?:\.[0-9]+)?)(h|ms|m|s|f|t|)")
_USUAL_FRAME_RATE = "30"  # a second, as the standard has it


def _units(tree: XmlTree) -> dict[str, float]:
    """Give the seconds in each unit of a file's times. Its root sets those of frames and ticks."""
    root = tree.root
    texts = [root.get("frameRate", _USUAL_FRAME_RATE), *root.get("frameRateMultiplier", "1 1").split()]
    texts.append(root.get("tickRate", "1"))
    if len(texts) != 4 or not all(re.fullmatch(r"[1-9][0-9]{0,11}(?:\.[0-9]+)?", text) for text in texts):
        raise tree.error(root, "its frameRate, frameRateMultiplier or tickRate is not a positive number")
    rate, above, below, ticks = map(float, texts)
    frame = below / (rate * above)
    tick = frame if "frameRate" in root.attrib and "tickRate" not in root.attrib else 1 / ticks
    return {"h": 3600, "m": 60, "s": 1, "": 1, "ms": 1e-3, "f": frame, "t": tick}


def _stamp(tree: XmlTree, element: Element, key: str, units: dict[str, float], origin: float) -> Stamp:
    """Parse one of an element's times, which counts from `origin`."""
    text, span = element.get(key, "").strip(), tree.span(element, key)
    if _CLOCK.fullmatch(text):
        return Stamp(span, clock_seconds(text), lambda old, new: as_clock("00:00:00.000", new), origin)
    if framed := _WITH_FRAMES.fullmatch(text):

        def with_frames(old: str, new: float) -> str:
            whole = int(new + units["f"] / 2)
            return f"{as_clock('00:00:00', whole)}:{max(round((new - whole) / units['f']), 0):02}"

        return Stamp(span, clock_seconds(framed[1]) + int(framed[2]) * units["f"], with_frames, origin)
    if not (count := _COUNT.fullmatch(text)):
        raise tree.error(element, f"its {key}, {text!r}, is not a time")
    unit = count[2]

    def as_counted(old: str, new: float) -> str:
        return (
            str(round(new / units[unit])) if unit in ("ms", "f", "t") else as_seconds("", new / units[unit])
        ) + unit

    return Stamp(span, float(count[1]) * units[unit], as_counted, origin)


def _timed(
    tree: XmlTree, element: Element, units: dict[str, float], parent: SpeakerTurn
) -> Iterator[tuple[Element, SpeakerTurn, list[Stamp]]]:
    """Yield an element and all within it, each with its stretch of time, its agent and its stamps."""
    stamps, start, end = [], parent.start, parent.end
    if "begin" in element.attrib:
        stamps.append(_stamp(tree, element, "begin", units, parent.start))
        start += stamps[-1].seconds
    for key, origin in (("end", parent.start), ("dur", start)):
        if key in element.attrib:
            stamps.append(_stamp(tree, element, key, units, origin))
            end = min(end, origin + stamps[-1].seconds)
    own = parent._replace(speaker=element.get("agent", parent.speaker), start=start, end=end)
    yield element, own, stamps
    for child in element:
        yield from _timed(tree, child, units, own)


def _text(element: Element) -> str:
    """Give the text that an element shows, with a space for each break."""
    parts = [" " if element.tag == "br" else element.text or ""]
    for child in element:
        parts += [_text(child) if child.tag in ("span", "br") else "", child.tail or ""]
    return "".join(parts)


def read(path: Path, hints: Hints) -> Document | None:
    """Read Timed Text, or give None for other XML. A paragraph's speaker is its `ttm:agent`."""
    with open_text(path) as stream:
        if path.suffix.lower() == ".xml" and not _ROOT.search(stream.read(_HEAD_CHARACTERS)):
            return None
    tree = read_xml(path)
    if tree.root.tag != "tt":
        return None
    if tree.root.get("timeBase") == "clock" or any(
        each.get("timeContainer") == "seq" for each in tree.root.iter()
    ):
        raise VtlnError(f"{path} has times of day, or times in sequence; convert it to WebVTT")
    names = {each.get("id", ""): joined([each.findtext("name")]) for each in tree.root.iter("agent")}
    timed = list(_timed(tree, tree.root, _units(tree), SpeakerTurn(OWN_RECORDING)))
    stretches = {element: own for element, own, _ in timed}
    cues = []
    for paragraph in tree.root.iter("p"):
        cue, spans = stretches[paragraph], [stretches[each] for each in paragraph.iter("span")]
        if cue.end == math.inf and spans:
            cue = cue._replace(start=min(each.start for each in spans), end=max(each.end for each in spans))
        agents = set(" ".join(each.speaker for each in spans or [cue]).split())
        agent = agents.pop() if len(agents) == 1 else ""
        cues.append(cue._replace(speaker=names.get(agent) or agent, text=joined([_text(paragraph)])))
    return captions(tree.source, "TTML captions", cues, [stamp for _, _, own in timed for stamp in own])
