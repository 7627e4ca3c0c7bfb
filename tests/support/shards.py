"""Small shards of both kinds, and their contents."""

import io
import json
import tarfile
from pathlib import Path

import numpy as np
import soundfile


def sound(seconds=0.5, kind="WAV", seed=0, channels=1):
    samples = np.random.default_rng(seed).normal(0, 0.1, (round(16000 * seconds), channels))
    soundfile.write(file := io.BytesIO(), samples, 16000, format=kind)
    return file.getvalue()


def seconds_of(contents):
    return soundfile.info(io.BytesIO(contents)).duration


def write_tar(path, members):
    """Each member is a `TarInfo`, or a name with bytes, a text or a value for JSON."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with tarfile.open(path, "w:gz" if str(path).endswith("gz") else "w") as archive:
        for member in members.items() if isinstance(members, dict) else members:
            if isinstance(member, tarfile.TarInfo):
                archive.addfile(member)
                continue
            name, value = member
            text = value if isinstance(value, str | bytes) else json.dumps(value)
            contents = text.encode() if isinstance(text, str) else text
            info = tarfile.TarInfo(name)
            info.size, info.mtime, info.uname = len(contents), 1234, "anna"
            archive.addfile(info, io.BytesIO(contents))
    return Path(path)


def link(name, target):
    info = tarfile.TarInfo(name)
    info.type, info.linkname = tarfile.SYMTYPE, target
    return info


def read_tar(path):
    """The members' contents by their names. A link gives its target."""
    with tarfile.open(path) as archive:
        return {
            each.name: archive.extractfile(each).read() if each.isreg() else each.linkname for each in archive
        }


def write_parquet(path, rows, features=None, **options):
    import pyarrow
    import pyarrow.parquet

    Path(path).parent.mkdir(parents=True, exist_ok=True)
    table = pyarrow.Table.from_pylist(rows)
    if features:
        table = table.replace_schema_metadata({"huggingface": json.dumps({"info": {"features": features}})})
    pyarrow.parquet.write_table(table, path, **options)
    return Path(path)


def read_parquet(path):
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(path)
