"""Pieces of HTML for the reports. An argument is markup, unless it is said to be text, which is escaped."""

import html
from collections.abc import Iterable, Sequence
from importlib.resources import files


def _visible(character: str) -> str:
    """Spell a character as an escape sequence if it is not printable."""
    if character.isprintable():
        return character
    if "\udc80" <= character <= "\udcff":  # a byte that was not UTF-8
        return f"\\x{ord(character) - 0xDC00:02x}"
    return ascii(character)[1:-1]


def text(value: object) -> str:
    """Escape any value from a user's files for HTML.

    What cannot be seen or encoded is spelled out, as in `\\xe9`.
    """
    return html.escape("".join(map(_visible, str(value))))


def code(value: object) -> str:
    """Set a value, which is text, in the font for code."""
    return f"<code>{text(value)}</code>"


def note(sentence: str) -> str:
    """Make a paragraph that is styled as a note."""
    return f'<p class="note">{sentence}</p>'


def figure(title: str, drawing: str, how_to_read: str) -> str:
    """Make a figure of a drawing, with a title above it and a caption below."""
    return f"<figure><h3>{title}</h3>{drawing}<figcaption>{how_to_read}</figcaption></figure>\n"


def figures(*parts: str) -> str:
    """Lay some figures out together."""
    return f'<div class="figures">{"".join(parts)}</div>'


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Make a table whose first column names the rows. The cells are text, and the headings are markup."""
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join(
        f"<tr><th><bdi>{text(name)}</bdi></th>{''.join(f'<td>{text(cell)}</td>' for cell in cells)}</tr>\n"
        for name, *cells in rows
    )
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def document(name: object, headline: str, sections: dict[str, str]) -> str:
    """Make a whole page, with a link to each section. `name` is the dataset's, and is text."""
    links = " ".join(f'<a href="#s{number}">{title}</a>' for number, title in enumerate(sections))
    body = "".join(
        f'<section id="s{number}"><h2>{title}</h2>{content}</section>\n'
        for number, (title, content) in enumerate(sections.items())
    )
    data = text(name)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>VTLN of {data}</title>
<style>{(files("kaldi_vtln.evaluation.report") / "style.css").read_text("utf-8")}</style></head>
<body><header><h1>VTLN of <bdi>{data}</bdi></h1>{headline}<nav>{links}</nav></header>
<main>{body}</main></body></html>
"""
