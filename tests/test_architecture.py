"""Imports point against the flow of data."""

import re
from pathlib import Path

import pytest

import kaldi_vtln

PACKAGE = Path(kaldi_vtln.__file__).parent
BASICS = {"arrays", "atomic", "errors", "progress"}


@pytest.mark.parametrize(
    "layer, allowed", [("warping", set()), ("estimation", {"warping"}), ("kaldi", {"warping"})]
)
def test_layers(layer, allowed):
    text = "".join(path.read_text() for path in (PACKAGE / layer).glob("*.py"))
    assert set(re.findall(r"from kaldi_vtln\.(\w+)", text)) - BASICS == allowed | {layer}


def test_one_module_uses_kaldiio():
    users = [
        path.name for path in PACKAGE.rglob("*.py") if re.search(r"(import|from) kaldiio", path.read_text())
    ]
    assert users == ["records.py"]
