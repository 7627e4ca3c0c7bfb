"""Warping an open sound into a new sound file."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from kaldi_vtln.arrays import Array
from kaldi_vtln.formats.sound.sound import BITS, FLOATS, Sound
from kaldi_vtln.formats.sound.writing import LARGEST_WAV_BYTES, Encoding, write_sound
from kaldi_vtln.warp.audio_methods import AudioMethod
from kaldi_vtln.warp.envelope import Turn


def write_warped(
    sound: Sound,
    turns: Sequence[Turn],
    file: Path | IO[bytes],
    encoding: Encoding,
    method: AudioMethod,
) -> int:
    """Warp a sound and write it to a file, and return how many samples of each channel were read.

    A file that would be too large for WAV is written as RF64.
    """
    if sound.channels == 1:
        turns = [turn._replace(channel=None) for turn in turns]
    is_float, length = encoding.subtype in FLOATS, 0

    def counted() -> Iterator[Array]:
        nonlocal length
        for block in sound.blocks() if is_float else sound.unit_blocks():
            length += len(block)
            yield block

    blocks = method.warp(counted(), sound.rate, turns, sound.full_scale() if is_float else 1.0)
    slowest = min([1.0, *(turn.warp.warp for turn in turns if method.moves_times)])
    size = sound.claimed / slowest * sound.channels * BITS[encoding.subtype] // 8
    if encoding.container.startswith("WAV") and size > LARGEST_WAV_BYTES:
        encoding = encoding._replace(container="RF64")
    write_sound(file, blocks, sound.rate, sound.channels, encoding)
    return length
