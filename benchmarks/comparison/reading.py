"""Read the files that a scenario wrote, through code that the package does not share."""

import gzip
import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import kaldiio
import numpy as np
import soundfile

IGNORED_KEYS = ("version",)  # the release's number


def flattened(name: str, value: Any) -> dict[str, Any]:
    """Turn nested lists and dictionaries into one dictionary of arrays, numbers and texts."""
    if isinstance(value, list | tuple):
        if name.endswith("/flags"):
            return {name: " ".join(f"{flag}" for flag in value)}
        if all(isinstance(each, int | float) for each in value):
            return {name: np.array(value, float)}
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        parts = (flattened(f"{name}/{key}", each) for key, each in value.items() if key not in IGNORED_KEYS)
        return {key: each for part in parts for key, each in part.items()}
    if isinstance(value, np.ndarray):
        return {name: np.array(value)}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return {name: float(value)}
    return {name: f"{value}".replace(os.getcwd(), "<recipe>")}


def read_file(path: Path) -> Any:
    """Give a file's content in a form that can be compared within rounding, or else its checksum."""
    if path.suffix == ".ark":
        return {key: np.array(matrix) for key, matrix in kaldiio.load_ark(str(path))}
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return {key: read_array(each) for key, each in arrays.items()}
    if path.suffix == ".npy":
        return {"features": np.load(path)}
    if path.suffix in (".wav", ".flac"):
        samples, rate = soundfile.read(path, dtype="float32")
        return {"samples": samples, "rate": str(rate), "subtype": soundfile.info(path).subtype}
    if path.name == "vtln_applied.json":  # its checksums change with rounding, and with a WAV file's date
        return json.loads(re.sub(r'"(\d+)-[0-9a-f]{8}"', r'"\1 bytes"', path.read_text()))
    if path.suffix == ".json":
        return json.loads(path.read_text())
    if path.name.endswith(".jsonl.gz"):
        return [json.loads(line) for line in gzip.decompress(path.read_bytes()).splitlines()]
    if path.name.endswith("2warp"):
        return {key: {"warp": float(warp)} for key, warp in map(str.split, path.read_text().splitlines())}
    if path.suffix == ".txt" and path.stem.startswith("kaldi-"):
        return read_kaldi_text(path.read_text())
    if path.suffix == ".html":
        return {"page": re.sub(r"<style>.*?</style>|<[^>]*>", "\n", path.read_text(), flags=re.DOTALL)}
    try:
        return path.read_text()
    except UnicodeDecodeError:
        return {"checksum": hashlib.sha256(path.read_bytes()).hexdigest()}


def read_array(array: np.ndarray) -> Any:
    """Give the content of an array in an `.npz` file, where bytes are a JSON text."""
    if array.dtype == np.uint8:
        return json.loads(array.tobytes())
    return array.tolist() if array.dtype.kind == "U" else array


def read_kaldi_text(text: str) -> dict[str, Any]:
    """Split a model in Kaldi's text form into its tags and its numbers."""
    tokens = text.split()
    numbers = [float(token) for token in tokens if token[0] in "-0123456789"]
    return {"tags": " ".join(token for token in tokens if token[0] == "<"), "matrix": np.array(numbers)}
