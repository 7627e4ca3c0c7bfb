"""Only a sample of each speaker's cuts is read, and it is the same in whatever order they come."""

import os
import random
import tempfile

import numpy as np
import pytest

if os.environ.get("CI") != "true":
    pytest.importorskip("lhotse", reason="the lhotse extra is not installed")

import soundfile
from lhotse import CutSet, Fbank, NumpyFilesWriter, Recording, SupervisionSegment
from lhotse.features.io import NumpyFilesReader
from lhotse.utils import fastcopy

from kaldi_vtln import Transforms, VtlnError
from kaldi_vtln import lhotse as vtln
from kaldi_vtln.lhotse import cut_index
from kaldi_vtln.lhotse.cut_sample import SAMPLE_SECONDS, Piece, Sampling, SpeakerSample
from tests.support.cuts import WatchedFbank, listed_again, near, through_file


def of_speaker(cuts, name):
    return CutSet.from_cuts(cut for cut in cuts if cut.supervisions[0].speaker == name)


def seconds_read(fbank):
    return fbank.extractions[:, 1].sum() / 16000


@pytest.mark.parametrize("times", [20, 500])
def test_the_audio_that_is_read_does_not_grow_with_the_hours(
    times, audio, reference, transforms, tmp_path, monkeypatch
):
    cuts = through_file(listed_again(of_speaker(audio, "a"), times), tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", "/nonexistent")  # so nothing can be spooled
    found = vtln.estimate(cuts, reference, fbank := WatchedFbank(tmp_path / "log"))
    assert SAMPLE_SECONDS <= seconds_read(fbank) < SAMPLE_SECONDS + 5
    assert found["a"].warp == near(transforms["a"].warp, 0.01)


def test_a_set_that_is_repeated_gives_a_sample_of_many_utterances(audio, reference, tmp_path):
    own = of_speaker(audio, "a")
    vtln.estimate(own.repeat(100), reference, fbank := WatchedFbank(tmp_path / "log"))
    assert len(set(fbank.extractions[:, 2])) == len(own)


def test_max_utts_reads_the_first_and_exhaustive_reads_all(audio, reference, tmp_path):
    own = of_speaker(audio, "a")
    fbank = WatchedFbank(tmp_path / "two")
    found = vtln.estimate(list(own)[::-1], reference, fbank, max_utts=2)
    assert len(fbank.extractions) == 2
    assert found.warps == near(vtln.estimate(own.subset(first=2), reference, Fbank()).warps, 2e-4)
    vtln.estimate(listed_again(own, 20), reference, fbank := WatchedFbank(tmp_path / "all"), exhaustive=True)
    assert len(fbank.extractions) == 20 * len(own)


@pytest.mark.parametrize("sampling", [Sampling(seconds=20), Sampling(utterances=3), Sampling()])
@pytest.mark.parametrize("seed", range(5))
def test_a_sample_is_the_pieces_of_lowest_rank_in_any_order(sampling, seed):
    rng = random.Random(seed)
    pieces = []
    for number in range(40):
        key = f"u{rng.randrange(12)}"
        rank = rng.randbytes(4) if sampling.seconds else key.encode()
        pieces.append(Piece(rank, key, number, f"cut{number}", (0, 1), rng.randint(1, 9000)))
    sample = SpeakerSample()
    for piece in pieces:
        if sample.wants(piece, sampling):
            sample.add(piece, sampling, "")
    wanted = sorted(pieces)
    if sampling.seconds:
        wanted = wanted[: np.searchsorted(np.cumsum([each.counted_ms for each in wanted]), 20_000) + 1]
    elif sampling.utterances:
        wanted = [each for each in wanted if each.utterance in sorted({p.utterance for p in pieces})[:3]]
    assert sample.pieces == wanted and sample.is_whole == (len(wanted) == len(pieces))


@pytest.fixture(scope="module")
def talk(audio, tmp_path_factory):
    """Ten minutes of speaker a, and then ten of speaker d, in one recording."""
    halves = [
        np.resize(np.hstack([c.load_audio()[0] for c in of_speaker(audio, n)]), 600 * 16000) for n in "ad"
    ]
    soundfile.write(path := tmp_path_factory.mktemp("talk") / "talk.wav", np.hstack(halves), 16000)
    cut = Recording.from_file(path).to_cut()
    cut.supervisions = [SupervisionSegment(n, "talk", at, 600, speaker=n) for n, at in (("a", 0), ("d", 600))]
    return cut


def test_a_long_cut_is_read_only_in_windows(talk, reference, transforms, tmp_path):
    found = vtln.estimate([talk], reference, fbank := WatchedFbank(tmp_path / "log"))
    assert seconds_read(fbank) < 2 * 6 * 31 and fbank.extractions[:, 1].max() < 31 * 16000
    assert found.warps == near({name: transforms[name].warp for name in "ad"}, 0.01)


def test_features_that_load_whole_are_loaded_once(talk, reference, tmp_path, monkeypatch):
    with NumpyFilesWriter(tmp_path) as writer:
        cut = talk.truncate(duration=40).compute_and_store_features(Fbank(), writer)
    cut.supervisions = [SupervisionSegment(f"u{at}", "talk", at, 4, speaker="a") for at in range(0, 40, 4)]
    keys, read = [], NumpyFilesReader.read
    monkeypatch.setattr(NumpyFilesReader, "read", lambda *args, **kw: keys.append(args) or read(*args, **kw))
    vtln.estimate([cut], reference)
    assert len(keys) == 1


def test_noise_in_a_long_mixture_keeps_its_level(talk, reference):
    speech = talk.truncate(duration=40)
    speech.supervisions = [SupervisionSegment("u", "talk", 1, 3, speaker="a")]
    mixed = speech.mix(talk.truncate(offset=700, duration=3).drop_supervisions(), offset_other_by=1, snr=10)
    wanted = mixed.compute_features(Fbank())[100:400].mean(0)
    assert vtln.estimate([mixed], reference, Fbank())["a"].mean == near(wanted, 1e-3)


@pytest.mark.parametrize("once", [False, True])
def test_a_sample_that_is_mostly_noise_is_drawn_again_larger(
    once, audio, reference, transforms, tmp_path, caplog
):
    soundfile.write(tmp_path / "hiss.wav", np.random.default_rng(0).normal(0, 0.01, 5 * 16000), 16000)
    hiss = Recording.from_file(tmp_path / "hiss.wav").to_cut()
    hiss.supervisions = [SupervisionSegment("hiss", "hiss", 0, 5, speaker="a")]
    cuts = of_speaker(audio, "a") + listed_again([hiss], 100)
    found = vtln.estimate(iter(cuts) if once else through_file(cuts, tmp_path), reference, Fbank())["a"]
    assert found.seconds > 500 and found.warp == near(transforms["a"].warp, 0.005)
    assert not found.flags and not caplog.messages


def test_a_filter_that_keeps_a_state_sees_each_cut_once(cuts, reference, transforms, tmp_path):
    seen = set()

    def is_new(cut):
        return cut.id not in seen and not seen.add(cut.id)

    found = vtln.estimate(through_file(cuts, tmp_path).filter(is_new).shuffle(), reference)
    assert found.warps == transforms.warps


def test_cuts_that_hold_their_audio_and_come_once_overflow_to_a_file(
    audio, reference, transforms, monkeypatch
):
    monkeypatch.setattr(cut_index, "_MOST_HELD_BYTES", 100_000)
    for arguments in ({}, {"num_jobs": 2}, {"num_workers": 2}):
        found = vtln.estimate((cut.move_to_memory() for cut in audio), reference, Fbank(), **arguments)
        assert found.warps == near(transforms.warps, 2e-4)


def test_utterances_of_several_speakers_may_alternate(cuts, reference, cli, tmp_path):
    """Each speaker's cuts are read together, but the results are in the order of their keys."""
    renamed = CutSet.from_cuts(
        fastcopy(cut, supervisions=[fastcopy(cut.supervisions[0], id=cut.id[::-1])]) for cut in cuts
    )
    wanted = {key[::-1]: warp for key, warp in vtln.estimate(cuts, reference, per_utt=True).warps.items()}
    renamed.to_file(tmp_path / "cuts.jsonl.gz")
    reference.save(tmp_path / "vtln")
    cli("estimate", "--per-utt", f"--vtln-dir={tmp_path}/vtln", tmp_path / "cuts.jsonl.gz", tmp_path / "out")
    found = Transforms.load(tmp_path / "out").warps
    assert found == near(wanted, 2e-4) and list(found) == sorted(found)


def test_an_unseen_speaker_gets_what_was_chosen(cuts, transforms):
    known, stranger = transforms.subset(["c", "d"]), cuts[0]
    unchanged = vtln.load_normalised(stranger, known.for_unseen("unchanged"))
    assert np.allclose(unchanged, stranger.load_features(), atol=1e-5)
    (warped,) = vtln.warp_audio([stranger], known.for_unseen(0.9))
    assert warped.vtln_warp == warped.recording.transforms[0].warp == 0.9


def test_an_id_that_two_speakers_share_cannot_be_a_key(audio, reference):
    first, last = (
        fastcopy(cut, supervisions=[fastcopy(cut.supervisions[0], id="u")]) for cut in (audio[0], audio[-1])
    )
    one, other = sorted(cut.supervisions[0].speaker for cut in (first, last))
    assert set(vtln.estimate([first, last], reference, Fbank())) == {one, other}
    with pytest.raises(VtlnError, match=f"supervisions of {one} and {other} share the id u"):
        vtln.estimate([first, last], reference, Fbank(), per_utt=True)
