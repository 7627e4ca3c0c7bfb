"""Tables with a row for each file or turn: CSV, TSV and JSON with the usual column names, and `utt2spk`."""

import csv
import json
import re
from collections import Counter
from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.text_files import check_size, open_text, text_lines
from kaldi_vtln.formats.annotations.turns import SpeakerTurn, seconds, with_channels
from kaldi_vtln.formats.kaldi.text import read_table
from kaldi_vtln.formats.kaldi.wav_scp import Segment

# The names that each column may have, the likeliest first. Case, spaces and punctuation do not count.
COLUMNS = {
    "file": """audio_filepath file_name path audio_path file_path wav_path wav_filename audio_filename
        audio_file wav_file wav audio file clip recording recording_id utterance_id utt_id utt id""",
    "speaker": """speaker_id speaker client_id spk_id spk spkr speaker_name talker talker_id participant_id
        participant subject_id subject""",
    "text": "sentence text transcription transcript normalized_text wrd",
    "start": "onset offset start start_time start_s start_sec begin begin_time",
    "end": "end end_time end_s end_sec",
    "duration": "duration duration_s duration_sec",
    "duration_ms": "duration_ms",
    "channel": "channel channel_selector",
    "sex": "gender sex",
    "age": "age",
}
_TITLE_LINES = 20  # lines that are searched for the header, since titles may come before it
_MISSING = {"", "nan", "na", "n/a", "null", "none"}  # what a cell with no value may hold
_Rows = Iterator[tuple[int, dict[str, str]]]  # each row's line number, and its cells by their kind of column


def plain_name(name: str) -> str:
    """Reduce a column's name to its letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", name.lower())


def offset_is_end(plain_names: Container[str]) -> bool:
    """Tell whether a table's "offset" column holds end times, as it does beside an "onset" column."""
    return "onset" in plain_names and "offset" in plain_names


@lru_cache(64)
def columns_of(names: tuple[str, ...]) -> dict[str, int]:
    """Find the index of each kind of column in `COLUMNS` that a header has.

    An `offset` is the start of a turn, unless there is an `onset` too. Then it is the end.
    """
    places = {plain_name(name): place for place, name in reversed(list(enumerate(names)))}
    known = {kind: [plain_name(name) for name in own.split()] for kind, own in COLUMNS.items()}
    found = {kind: [places[name] for name in own if name in places] for kind, own in known.items()}
    found["end"] += [places["offset"]] if offset_is_end(places) else []
    return {kind: own[0] for kind, own in found.items() if own}


def _cells(lines: Iterable[str], delimiter: str, *, quoted: bool = True) -> Any:
    """Make a CSV reader that splits lines into cells."""
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    return csv.reader(lines, delimiter=delimiter, quoting=quoting, skipinitialspace=quoted)


class TableForm(NamedTuple):
    """The layout of a CSV or TSV file."""

    skipped: int  # lines before the first row, the header among them
    delimiter: str
    names: list[str]  # of the columns, as the header has them
    quoted: bool  # whether quotes enclose cells, or are just text


def table_form(
    path: Path, kinds: Collection[str] = ("speaker", "text"), *, needs_files: bool = True
) -> TableForm | None:
    """Find the header and the layout of a CSV or TSV file, or give None if it has no header that suits.

    The header must have a column of one of the `kinds` and, with `needs_files`, a column of files. Common
    Voice has stray quotes, so in a TSV whose lines are all whole rows, quotes are taken for text.
    """
    for number, line in enumerate(islice(text_lines(path), _TITLE_LINES), 1):
        for delimiter in "\t,;|":
            names: list[str] = next(_cells([line[:10_000].replace("\0", "")], delimiter), [])
            found = columns_of(tuple(names))
            if found.keys() & kinds and ("file" in found if needs_files else len(names) > 1):
                check_size(path)
                rest = islice(text_lines(path), number, None)
                widths = (each.count(delimiter) + 1 for each in rest if '"' in each)
                quoted = delimiter in ",;" or any(width != len(names) for width in widths)
                return TableForm(number, delimiter, names, quoted)
    return None


def unquoted(cell: str) -> str:
    """Remove the quotes round a cell, if it is quoted as in a CSV file."""
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"' and '"' not in cell[1:-1].replace('""', "")
    return cell[1:-1].replace('""', '"') if is_quoted else cell


def _delimited_rows(path: Path) -> _Rows:
    """Yield the rows of a CSV or TSV file, passing over any repeated header.

    If the last column is the text, it may hold delimiters that are not quoted.
    """
    if not (form := table_form(path)):
        return
    skipped, delimiter, names, quoted = form
    columns = columns_of(tuple(names))
    reader = _cells(islice(text_lines(path), skipped, None), delimiter, quoted=quoted)
    try:
        for cells in reader:
            where = skipped + reader.line_num
            if any(cell.strip() for cell in cells[len(names) :]) and columns.get("text") != len(names) - 1:
                raise VtlnError(f"{path}, line {where}: it has more columns than the header; quote its text")
            while len(cells) > len(names) and not cells[-1]:
                cells.pop()
            cells[len(names) - 1 :] = [delimiter.join(cells[len(names) - 1 :])]
            cells = cells if quoted else list(map(unquoted, cells))
            if [cell.strip() for cell in cells] != [name.strip() for name in names]:
                yield (
                    where,
                    {kind: cells[place].strip() for kind, place in columns.items() if place < len(cells)},
                )
    except csv.Error as error:
        raise VtlnError(
            f"{path}, line {skipped + reader.line_num}: {error}; is a quote left open?"
        ) from error


def json_row(item: Any) -> dict[str, str]:
    """Pick out the values of a JSON object whose names are in `COLUMNS`, as texts by their kind.

    A value that is itself an object stands for its `path`.
    """
    values = list(item.values()) if isinstance(item, Mapping) else []
    found = {kind: values[place] for kind, place in columns_of(tuple(item) if values else ()).items()}
    found = {
        kind: value.get("path") if isinstance(value, Mapping) else value for kind, value in found.items()
    }
    return {kind: str(value).strip() for kind, value in found.items() if isinstance(value, (str, int, float))}


def has_json_rows(path: Path) -> bool:
    """Tell whether a JSON file's first object names a sound file, as in NeMo's manifests.

    lhotse's manifests do not count. They are known by keys such as `supervisions` and `sources`.
    """
    with open_text(path) as stream:
        head = stream.read(2**16).lstrip("\ufeff \t\r\n[")
    try:
        first = json.JSONDecoder().raw_decode(head)[0]
    except (ValueError, RecursionError):
        return False
    if not isinstance(first, Mapping) or first.keys() & {"supervisions", "tracks", "sources", "recording_id"}:
        return False
    row = json_row(first)
    return "file" in row and (row["file"] != str(first.get("id")) or "speaker" in row)


def _json_rows(path: Path) -> _Rows:
    """Yield the rows of a JSON file that has an object on each line, or one list of objects."""
    if not has_json_rows(path):
        return
    check_size(path)
    number = 0
    try:
        if next(line for line in text_lines(path) if line.strip()).lstrip().startswith("["):
            yield from enumerate(map(json_row, json.loads("".join(text_lines(path)))), 1)
            return
        for number, line in enumerate(text_lines(path), 1):
            if line.strip():
                yield number, json_row(json.loads(line))
    except (ValueError, RecursionError) as error:
        line_number = number or getattr(error, "lineno", 1)
        raise VtlnError(
            f"{path}, line {line_number}: it is not JSON ({getattr(error, 'msg', error)})"
        ) from error


def _turns(path: Path, rows: _Rows) -> list[SpeakerTurn]:
    """Make a turn of each row that names a file, and check its times."""
    turns, channels, open_ended = [], [], []
    for number, row in rows:
        has_spans = {"start", "end"} <= row.keys()
        row = {kind: cell for kind, cell in row.items() if kind == "text" or cell.lower() not in _MISSING}
        if "file" not in row:
            continue
        where, start, end = f"{path}, line {number}", 0.0, np.inf
        if has_spans and ("start" in row) != ("end" in row) and not {"start", "duration"} <= row.keys():
            raise VtlnError(f"{where}: it has only one of its start and its end")
        if "start" in row and row.keys() & {"end", "duration"}:
            start = seconds(row["start"], where)
            end = seconds(row["end"], where) if "end" in row else start + seconds(row["duration"], where)
            if end <= start:
                raise VtlnError(f"{where}: it ends at {end:g} s, which is not after its start")
        facts = row.get("text"), row.get("sex", ""), row.get("age", "")
        turns.append(SpeakerTurn(row["file"], row.get("speaker", ""), None, start, end, *facts))
        channels.append(row.get("channel", ""))
        open_ended.append(not start and "end" not in row)
    counts = Counter(turn.file for turn in turns)  # a lone row's duration only describes its file
    for index, turn in enumerate(turns):
        if open_ended[index] and counts[turn.file] == 1:
            turns[index] = turn._replace(end=np.inf)
    return with_channels(turns, channels, path)


def read_delimited(path: Path) -> list[SpeakerTurn]:
    """Read the turns in a CSV or TSV file.

    There are none unless its header names a column of files, and one of speakers or text.
    """
    return _turns(path, _delimited_rows(path))


def read_json(path: Path) -> list[SpeakerTurn]:
    """Read the turns in a JSON file that has an object on each line, or one list of objects.

    There are none unless the objects name files.
    """
    return _turns(path, _json_rows(path))


def read_utt2spk(path: Path) -> list[SpeakerTurn]:
    """Read the turns in Kaldi's `utt2spk`, with the times, texts, sexes and ages in the tables beside it.

    An utterance's id is taken for its file's stem, unless `segments` or `wav.scp` leads to another file.
    """
    check_size(path)
    segments, files, texts, sexes, ages = (
        read_table(each, allow_empty=True) if (each := path.with_name(name)).is_file() else {}
        for name in ("segments", "wav.scp", "text", "spk2gender", "spk2age")
    )
    turns = []
    for key, speaker in read_table(path).items():
        part = (
            Segment.parse(key, segments[key], path.with_name("segments")) if key in segments else Segment(key)
        )
        file = part.recording if files.get(part.recording, "|").endswith("|") else files[part.recording]
        facts = texts.get(key), sexes.get(speaker, ""), ages.get(speaker, "")
        turns.append(
            SpeakerTurn(file, speaker, part.channel, part.start, part.end if part.end > 0 else np.inf, *facts)
        )
    return turns
