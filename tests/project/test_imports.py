"""What the package imports, and what it can do without."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import kaldi_vtln
from tests.support.constants import SMALL_PASS, TARGET
from tests.support.helpers import warps

pytestmark = pytest.mark.slow


def test_the_package_loads_numpy_on_first_use_and_never_lhotse():
    script = (
        "import sys, kaldi_vtln; assert 'numpy' not in sys.modules; from kaldi_vtln import *; "
        "import kaldi_vtln.cli.input_kinds; assert not {'lhotse', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert set(kaldi_vtln.__all__) <= set(dir(kaldi_vtln))
    assert not hasattr(kaldi_vtln, "fitt")


def test_estimating_imports_nothing_heavy(recipe):
    code = (
        "import sys, json; from kaldi_vtln.cli.main import main; main(); print(json.dumps(list(sys.modules)))"
    )
    modules = json.loads(
        subprocess.check_output([sys.executable, "-c", code, "estimate", *SMALL_PASS, "data", "out"])
    )
    assert Path("out/trans.ark").exists()
    assert not {"scipy", "torch", "lhotse", "soundfile", "tqdm", "multiprocessing"} & set(modules)


def test_the_audio_route_needs_nothing_that_windows_lacks(plain, cli):
    script = """import os, signal, sys
for name in ("fcntl", "resource", "pwd", "termios", "pty"):
    sys.modules[name] = None
import numpy, scipy.fft, soundfile
for name in ("fork", "pread", "pwrite", "killpg", "setsid", "getuid", "sched_getaffinity", "mkfifo"):
    vars(os).pop(name, None)
del signal.SIGPIPE, signal.SIGHUP, signal.SIGKILL
from kaldi_vtln.cli.main import main
sys.exit(main(sys.argv[1:]))"""
    for arguments in (
        ["train", "--num-threads=2", "plain", "vtln"],
        ["estimate", TARGET, "--num-threads=2", "plain", "found"],
        ["apply", "--audio", "--num-threads=2", "plain", "found", "new"],
        ["report", "found"],
    ):
        subprocess.run([sys.executable, "-c", script, *arguments], check=True)
    cli("apply", "--audio", "plain", "out", "usual")
    assert (
        warps("found") == plain and Path("new/a/a-1.wav").read_bytes() == Path("usual/a/a-1.wav").read_bytes()
    )
