"""MP3 and Ogg files are read to their end."""

import io

import numpy as np
import pytest
import soundfile

from kaldi_vtln.formats.sound.sound_files import open_sound
from tests.support.sounds import speech


def test_an_mp3_in_blocks_is_the_mp3_whole():
    file = io.BytesIO()
    soundfile.write(file, np.tile(speech(), 6), 16000, format="MP3")
    with open_sound(io.BytesIO(file.getvalue()), "it") as sound:
        found = np.concatenate(list(sound.blocks()))[:, 0]
    np.testing.assert_allclose(found, soundfile.read(io.BytesIO(file.getvalue()))[0], atol=1e-4)


def encoded(samples, kind):
    soundfile.write(file := io.BytesIO(), samples, 16000, format=kind)
    return file.getvalue()


@pytest.mark.parametrize("on_disk", [False, True])
def test_no_file_is_cut_short_in_silence(tmp_path, on_disk):
    def length(content):
        (tmp_path / "file").write_bytes(content)
        with open_sound(tmp_path / "file" if on_disk else io.BytesIO(content), "it") as sound:
            return sum(map(len, sound.blocks()))

    samples = np.concatenate([np.random.default_rng(0).normal(0, 0.2, 8000), speech(sounds=60) / 32768])
    mp3, tag = encoded(samples, "MP3"), b"ID3\3\0\0\0\0\1\0" + bytes(128)
    untagged = mp3[mp3.index(mp3[:2], 4) :]
    assert b"Xing" not in untagged[:99] and length(tag + mp3) == len(samples)
    found = [length(untagged), length(tag + untagged), length(mp3 + mp3) / 2]
    assert found == pytest.approx([len(samples)] * 3, abs=2500)
    with open_sound(io.BytesIO(30 * untagged), "it") as sound:  # and it may be left unread
        assert sound.rate == 16000
    assert length(encoded(samples, "OGG")) == len(samples)
    assert length(encoded(samples, "OGG") * 2) == pytest.approx(2 * len(samples), abs=2500)
