"""XML, parsed within limits, with the place of each attribute so that it alone can be written anew.

No entity is expanded and nothing is fetched: a file that declares an entity is refused, and a DTD is ignored.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.timed.source_text import Source, Span, read_source
from kaldi_vtln.formats.annotations.timed.stamps import NUMBER, Stamp, as_milliseconds, number

MOST_DEPTH = 64  # elements within one another
MOST_ELEMENTS = 2_000_000  # each takes some 500 bytes of memory
_DECLARED_ENCODING = re.compile(r"""<\?xml[^>]{0,80}encoding\s*=\s*["']([\w.-]+)""")
_TAG_NAME = re.compile(r"<[^\s/>]+")
_ATTRIBUTE = re.compile(r"""\s+([^\s=]+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", '"': "&quot;", "'": "&apos;"})


class XmlTree(NamedTuple):
    """A parsed file. The names of its elements and attributes have lost their prefixes, such as `xml:`."""

    source: Source
    root: Element
    starts: dict[Element, int]  # the place of each element's `<` in the text

    def span(self, element: Element, attribute: str) -> Span:
        """Give the place of the value of an attribute that an element has."""
        text = self.source.text
        match = _TAG_NAME.match(text, self.starts[element])
        while match and (match := _ATTRIBUTE.match(text, match.end())):
            if _local(match[1]) == attribute:
                return match.span(match.lastindex or 0)
        raise self.error(element, f"its {element.tag} has no {attribute}")

    def error(self, element: Element, cause: str) -> VtlnError:
        """Make an error that names an element's line."""
        return self.source.error(self.starts[element], cause)

    def seconds(self, element: Element, attribute: str) -> Stamp:
        """Parse an attribute that is a time in seconds."""
        span, text = self.span(element, attribute), element.get(attribute, "").strip()
        if not re.fullmatch(f"-?{NUMBER}", text):
            raise self.error(element, f"its {attribute}, {text!r}, is not a time")
        return Stamp(span, number(text))

    def milliseconds(self, element: Element, attribute: str) -> Stamp:
        """Parse an attribute that is a time in milliseconds."""
        stamp = self.seconds(element, attribute)
        return stamp._replace(seconds=stamp.seconds / 1000, spelling=as_milliseconds)

    def having(self, attribute: str) -> Iterator[Element]:
        """Yield the elements that have an attribute."""
        return (element for element in self.root.iter() if attribute in element.attrib)


def escaped(text: str) -> str:
    """Write a text as the value of an attribute."""
    return text.translate(_ESCAPES)


def _local(name: str) -> str:
    """Take the prefix off a name."""
    return name.rpartition(":")[2]


def _as_declared(source: Source) -> Source:
    """Decode a file that is not in Unicode by the encoding that it declares, if that loses nothing."""
    if source.encoding == "cp1252" and (declared := _DECLARED_ENCODING.match(source.text)):
        content = source.edited([])
        with suppress(LookupError, ValueError):
            text = content.decode(declared[1])
            if text.startswith("<?xml") and text.encode(declared[1]) == content:
                return Source(source.path, text, declared[1], "strict")
    return source


class _Builder:
    """The handlers that build a tree while expat parses `content`, which is a text in UTF-8."""

    def __init__(self, path: Path, content: bytes, first_place: int) -> None:
        self._path, self._content, self._tree = path, content, TreeBuilder()
        self._depth, self._byte, self._place = 0, 0, first_place
        self._parser = expat.ParserCreate("utf-8")
        self.starts: dict[Element, int] = {}

    def parse(self) -> Element:
        """Parse the text, and give its root."""
        self._parser.specified_attributes = self._parser.buffer_text = True
        self._parser.SetParamEntityParsing(expat.XML_PARAM_ENTITY_PARSING_NEVER)
        self._parser.EntityDeclHandler = self._refuse_entity
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._tree.data
        self._parser.Parse(self._content, True)
        return self._tree.close()

    def _refuse_entity(self, name: str, *_: object) -> None:
        raise VtlnError(f"{self._path} declares the entity {name}, and none is expanded; write out its text")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > MOST_DEPTH or len(self.starts) >= MOST_ELEMENTS:
            limits = f"{MOST_ELEMENTS} elements, nested {MOST_DEPTH} deep"
            raise VtlnError(f"{self._path} is over the limit for XML of {limits}")
        self._place += len(self._content[self._byte : self._parser.CurrentByteIndex].decode())
        self._byte = self._parser.CurrentByteIndex
        own = {_local(name): value for name, value in reversed(attributes.items())}
        self.starts[self._tree.start(_local(tag), own)] = self._place

    def _end(self, tag: str) -> None:
        self._depth -= 1
        self._tree.end(_local(tag))


def read_xml(path: Path) -> XmlTree:
    """Parse an XML file. Blank lines before its declaration are let pass, as are bytes that are not text."""
    source = _as_declared(read_source(path))
    text = source.text.lstrip("\ufeff \t\r\n")
    skipped = len(source.text) - len(text)
    builder = _Builder(path, text.rstrip("\x1a").encode("utf-8", "replace"), skipped)
    try:
        return XmlTree(source, builder.parse(), builder.starts)
    except expat.ExpatError as error:
        line, cause = error.lineno + source.text.count("\n", 0, skipped), expat.ErrorString(error.code)
        raise VtlnError(f"{path}, line {line}: it is truncated, or is not XML ({cause})") from error
