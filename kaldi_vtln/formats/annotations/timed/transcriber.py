"""Transcriber's `.trs` files: turns of listed speakers, divided at `Sync` marks."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Document, Hints
from kaldi_vtln.formats.annotations.timed.timed_text import Mention, TimedText, joined
from kaldi_vtln.formats.annotations.timed.xml_tree import XmlTree, escaped, read_xml
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_TIMES = ("startTime", "endTime", "time")


def _pieces(tree: XmlTree, turn: Element) -> Iterator[tuple[float, float, str]]:
    """Yield the start, the end and the text of each piece of a turn."""
    start, texts = tree.seconds(turn, "startTime").seconds, [turn.text]
    for child in turn:
        if child.tag == "Sync" and (time := tree.seconds(child, "time").seconds) > start:
            yield start, time, joined(texts)
            start, texts = time, []
        texts.append(child.tail)
    yield start, tree.seconds(turn, "endTime").seconds, joined(texts)


def read(path: Path, hints: Hints) -> Document | None:
    """Read a Transcriber file. A turn in which several speak at once has no speaker."""
    tree = read_xml(path)
    if tree.root.tag != "Trans":
        return None
    speakers = {each.get("id"): each for each in tree.root.iter("Speaker")}
    cues, shared = [], 0
    for turn in tree.root.iter("Turn"):
        keys = turn.get("speaker", "").split()
        name, sex = keys[0] if len(keys) == 1 else "", ""
        if name in speakers:
            name, sex = speakers[name].get("name") or name, speakers[name].get("type", "")
        shared += len(keys) > 1
        pieces = list(_pieces(tree, turn))
        cues += [
            SpeakerTurn(OWN_RECORDING, name, None, start, end, text or None, sex if "male" in sex else "")
            for start, end, text in [piece for piece in pieces if piece[2]] or (pieces if keys else [])
        ]
    media = tree.root.get("audio_filename", "")
    return TimedText(
        path,
        "a Transcriber file",
        media=media,
        source=tree.source,
        stamps=[tree.seconds(element, key) for key in _TIMES for element in tree.having(key)],
        mentions=[Mention(tree.span(tree.root, "audio_filename"), media, escaped)] if media else [],
        cues=cues,
        notes=[f"{shared} turns of several speakers at once are nobody's"] if shared else [],
    )
