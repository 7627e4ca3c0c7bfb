"""WeNet's list of shards, which has the path of a tar file on each line."""

import os
from itertools import islice
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.text_files import check_size, open_text, text_lines

_SHARD_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".parquet")
_HEAD_CHARACTERS = 2**14  # that show whether a file is such a list
_JUDGED_LINES = 3  # likewise


def is_shard_list(path: Path) -> bool:
    """Tell whether a file starts with lines that each name a shard."""
    if path.suffix.lower() not in ("", ".list", ".lst", ".txt") or not os.path.isfile(path):
        return False
    with open_text(path) as stream:
        lines = list(islice(filter(str.strip, stream.read(_HEAD_CHARACTERS).splitlines()), _JUDGED_LINES))
    return bool(lines) and all(line.strip().lower().endswith(_SHARD_SUFFIXES) for line in lines)


def _located(name: str, path: Path) -> Path:
    """Find a shard from the list's folder or the current one, or else by its path's tail beside the list."""
    if "://" in name:
        raise VtlnError(
            f"{path} lists {name}, which is not fetched; download the shards, and give their folder"
        )
    parts = name.replace("\\", "/").split("/")
    tails = (path.parent.joinpath(*parts[first:]) for first in range(1, len(parts)))
    for place in (path.parent / name, Path(name), *tails):
        if name.lower().endswith(_SHARD_SUFFIXES) and os.path.isfile(place):
            return Path(os.path.abspath(place))
    raise VtlnError(
        f"{path} lists {name}, and there is no such shard; mend the list, or give the shards' folder"
    )


def listed_shards(path: Path) -> tuple[Path, list[Path]]:
    """Give the folder that has all the shards of a list in or below it, and those shards, each once."""
    check_size(path)
    shards = list(dict.fromkeys(_located(line.strip(), path) for line in text_lines(path) if line.strip()))
    return Path(os.path.commonpath([shard.parent for shard in shards])), shards
