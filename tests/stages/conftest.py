"""What the tests of the stages need of Kaldi."""

import os
import shutil
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def kaldi_root(kaldi):
    """The Kaldi tree around the programs on PATH, for its steps/ and utils/."""
    root = Path(os.environ.get("KALDI_ROOT") or Path(shutil.which("ali-to-post")).parents[2])
    if not (root / "egs/wsj/s5/steps").is_dir():
        pytest.skip("Kaldi's scripts are not beside its binaries; set KALDI_ROOT")
    return root
