"""A damaged file of a timed format is read and written, or is refused. FUZZ_EXAMPLES searches harder."""

import os
import random
from contextlib import suppress

import pytest

from kaldi_vtln import VtlnError
from tests.support.timed import OLD, SAMPLES, Recording, binary_grid, copy_of, document_of, filled

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 30))
SEEDS = {name: filled(sample, OLD).encode() for name, sample in SAMPLES.items()}
SEEDS |= {"binary.TextGrid": binary_grid(OLD), "plain.txt": b"so on\nand 10:30 on\n"}
NASTY = [b"-1", b"0", b"nan", b"1e99", b"1e400", b"9" * 400, b"\xff\xff", b"\0", b"\\ud800", "²٣".encode()]
NASTY += [b"null", b"[]", b"{}", b"", *(bytes([each]) for each in b'"\n\r\t ,.:;-<>[]*\x15')]


def damaged(content, random):
    """Replace a few stretches of a file with bytes that parsers stumble on, or with another part of it."""
    for _ in range(random.randint(1, 3)):
        start, other = (random.randrange(len(content) + 1) for _ in range(2))
        middle = random.choice([*NASTY, random.randbytes(2), content[other : other + 20]])
        content = content[:start] + middle + content[start + random.choice([0, 0, 1, 1, 3, 8, 9999]) :]
    return content


@pytest.mark.parametrize("name", SEEDS)
def test_a_damaged_file_is_parsed_or_refused(tmp_path, name):
    for seed in range(EXAMPLES):
        content = damaged(SEEDS[name], random.Random(f"{name}{seed}"))
        with suppress(VtlnError):
            if document := document_of(tmp_path / name, content):
                assert all(0 <= turn.start < turn.end for turn in document.turns(Recording())), content
                document.transcript(Recording())
                assert copy_of(document, Recording(moves_times=False)) == content
                copy_of(document)
