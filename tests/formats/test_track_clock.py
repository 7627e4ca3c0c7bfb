"""A sound track keeps its place on the clock of its file, and every release of PyAV decodes it alike."""

import io
from fractions import Fraction

import av
import numpy as np
import pytest
from scipy.signal import correlate

from kaldi_vtln.formats.sound.sound import UnreadableSound
from kaldi_vtln.formats.sound.sound_files import open_sound
from tests.support.constants import ROOT
from tests.support.sounds import formant_of, pitch_of, vowel

RATE = 16000
FRAME = 1024  # samples, as AAC takes them
NOISE = np.random.default_rng(0).normal(0, 0.1, 32 * FRAME).astype(np.float32)
KINDS = [("matroska", "flac"), ("mp4", "aac"), ("mpegts", "aac"), ("flv", "aac")]


def film(container, codec, sound_start=0.0, picture_start=0.0, gap=0.0):
    """The noise, with a gap in its middle, and three seconds of picture unless that has no start."""
    file = io.BytesIO()
    with av.open(file, "w", container) as out:
        track, packets = out.add_stream(codec, RATE, layout="mono"), []
        if picture_start is not None:
            video = out.add_stream("flv" if container == "flv" else "mpeg4", 5)
            video.width = video.height = 32
            for number in range(15):
                frame = av.VideoFrame.from_ndarray(np.zeros((48, 32), np.uint8), "yuv420p")
                frame.pts, frame.time_base = round(5 * picture_start) + number, Fraction(1, 5)
                packets += video.encode(frame)
            packets += video.encode(None)
        frame = av.AudioFrame.from_ndarray(NOISE[None], "flt", "mono")
        frame.sample_rate, frame.pts, frame.time_base = RATE, 0, Fraction(1, RATE)
        sounds = [packet for packet in [*track.encode(frame), *track.encode(None)] if packet.size]
        for number, packet in enumerate(sounds):
            delay = sound_start + (gap if number >= len(sounds) // 2 else 0)
            packet.pts = packet.dts = packet.pts + round(delay / packet.time_base)
        for packet in sorted(packets + sounds, key=lambda each: each.dts * each.time_base):
            out.mux(packet)
    return file.getvalue()


def delays(content):
    """The seconds by which the start and the end of the noise are late, and what the file lacked."""
    with open_sound(io.BytesIO(content), "it") as sound:
        heard = np.concatenate(list(sound.blocks()))[:, 0]
    size = 8 * FRAME
    lags = [
        correlate(heard, NOISE[first : first + size], "valid").argmax() - first
        for first in (FRAME, 22 * FRAME)
    ]
    return [lag / RATE for lag in lags], sound.shortfall


@pytest.mark.parametrize(("container", "codec"), KINDS)
def test_a_late_track_and_its_gap_are_filled_with_silence(container, codec):
    found, shortfall = delays(film(container, codec, sound_start=1.0, gap=0.5))
    assert found == pytest.approx([1.0, 1.5], abs=0.003) and not shortfall


@pytest.mark.parametrize(("container", "codec"), KINDS)
def test_a_track_that_starts_its_file_is_not_moved(container, codec):
    alone, _ = delays(film(container, codec, picture_start=None))
    assert delays(film(container, codec, picture_start=1.0)) == (alone, "")
    assert alone[0] == alone[1] <= FRAME / RATE  # the encoder's delay, where the format does not record it


def test_a_clock_may_start_anywhere():
    found, _ = delays(film("mpegts", "aac", sound_start=601.0, picture_start=600.0))
    assert found == pytest.approx([1.0, 1.0], abs=0.003)
    assert delays(film("matroska", "flac", sound_start=5.0, picture_start=None)) == ([0, 0], "")


def test_a_clock_that_is_set_anew_is_named_and_not_followed():
    found, shortfall = delays(film("mpegts", "aac", sound_start=1.0, gap=60.0))
    assert found == pytest.approx([1.0, 1.0], abs=0.003) and "jumps at 2.0 s" in shortfall


def test_a_gap_of_days_is_not_filled():
    found, shortfall = delays(film("matroska", "flac", gap=1e6))
    assert found == [0, 0] and "jumps at" in shortfall


def test_joined_streams_lose_no_sound():
    with open_sound(io.BytesIO(2 * film("mpegts", "aac")), "it") as sound:
        assert sum(map(len, sound.blocks())) == pytest.approx(2 * len(NOISE), abs=3 * FRAME)
    assert "jumps at" in sound.shortfall


def test_a_codec_that_is_not_known_is_an_error():
    content = film("matroska", "flac").replace(b"A_FLAC", b"A_WHAT")
    with pytest.raises(UnreadableSound, match="does not give audio"), open_sound(io.BytesIO(content), "it"):
        pass


def test_wide_band_speex_is_not_noise():
    with open_sound(ROOT / "tests/data/vowel.spx", "it") as sound:
        heard = np.concatenate(list(sound.blocks()))[:, 0]
    assert len(heard) == pytest.approx(RATE / 2, abs=400)
    assert pitch_of(heard) == pytest.approx(125, abs=2)
    assert formant_of(heard) == pytest.approx(formant_of(vowel(125)), rel=0.03)
