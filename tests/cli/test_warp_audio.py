"""`warp-audio`, the filter for a `wav.scp`."""

import subprocess
from pathlib import Path

import numpy as np

from kaldi_vtln import warp_audio
from tests.support.constants import PROGRAM
from tests.support.helpers import read, save


def test_the_filter(takes, cli):
    original, old = Path("plain/a/a-1.wav").read_bytes(), read("plain/a/a-1.wav")
    streamed = original[:40] + bytes(4) + original[44:]  # with no length, as from a pipe
    run = subprocess.run([*PROGRAM, "warp-audio", "--warp=1", "-", "-"], input=streamed, capture_output=True)
    assert run.stdout == original
    cli("warp-audio", "--warp=0.8", "plain/a/a-1.wav", "new.wav")
    assert np.abs(read("new.wav") - warp_audio(old, 16000, 0.8)).max() <= 1
    for subtype in ("PCM_24", "PCM_32", "FLOAT", "DOUBLE"):
        save("fine.wav", takes["a"][0] * 0.777, subtype=subtype)
        cli("warp-audio", "--warp=1", "fine.wav", "same.wav")
        np.testing.assert_array_equal(read("same.wav", "float64"), read("fine.wav", "float64"))
    refused = {
        ("fine.wav", "x.wav"): "give the warp",
        ("--warp=9", "fine.wav", "x.wav"): "from 0.5 to 2",
        ("--warp=0.9", "--high-freq=50", "fine.wav", "x.wav"): "too narrow",
        ("--warp=0.9", "echo |", "x.wav"): "does not give audio",
        ("--warp=0.9", "fine.wav", "x.mp3"): "is a WAV file",
        ("--warp=0.9", "fine.wav", "fine.wav"): "is the input",
    }
    for arguments, cause in refused.items():
        assert cause in cli("warp-audio", *arguments, status=1).err
    assert not list(Path().glob("x.*"))
