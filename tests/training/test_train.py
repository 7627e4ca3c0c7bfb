"""`train` on a Kaldi data directory."""

import numpy as np
import pytest
import soundfile

from tests.support.constants import PLANTED, SMALL_PASS, STORED
from tests.support.helpers import column, rows, subset, summary


@pytest.mark.parametrize(
    "options",
    [
        "--method=lilt",
        "--method=fft",
        "--method=bli+cox",
        "--search=vote",
        "--search=hierarchical",
        "--warp-function=paper",
    ],
)
def test_every_route_finds_synthetic_speakers(cli, synthetic, tmp_path, options):
    cli("train", options, "--mfcc-config", synthetic / "mfcc.conf", synthetic, tmp_path)
    np.testing.assert_allclose(column(tmp_path), PLANTED, atol=0.025)


def test_one_short_utterance_is_enough_to_train_on(cli, synthetic, tmp_path):
    data = subset(synthetic, tmp_path / "data", ["a"], most=1)
    cli("estimate", "--mfcc-config", synthetic / "mfcc.conf", data, tmp_path / "out")
    assert column(tmp_path / "out") == pytest.approx(1, abs=0.01)


def test_a_reference_trained_from_alignments_serves_with_and_without_them(cli, recipe):
    cli("train", *SMALL_PASS, "data", "vtln")
    assert column("vtln").mean() == pytest.approx(1, abs=0.005)
    assert summary("vtln")["training"][-1]["target"] == "pdfs"
    cli("estimate", *SMALL_PASS, "--vtln-dir=vtln", "data", "with")
    cli("estimate", "--vtln-dir=vtln", "data", "without")
    assert np.array_equal(column("with"), column("vtln"))
    np.testing.assert_allclose(column("without"), column("vtln"), atol=0.03)
    other = f"--ali-dir={STORED}/exp/lda/first_pass"
    assert (
        "not the model" in cli("estimate", other, "--lang=lang", "--vtln-dir=vtln", "data", "x", status=1).err
    )


def test_segments_of_a_stereo_recording_give_what_separate_files_do(cli, synthetic, tmp_path):
    data, config = (
        subset(synthetic, tmp_path / "data", ["a", "d"], most=2),
        f"--mfcc-config={synthetic}/mfcc.conf",
    )
    cli("train", config, "--method=fft", data, tmp_path / "files")
    audio = {key: soundfile.read(path, dtype="int16")[0] for key, (path,) in rows(data / "wav.scp").items()}
    joined = np.concatenate(list(audio.values()))
    soundfile.write(tmp_path / "all.wav", np.c_[0 * joined, joined], 16000)
    ends = np.cumsum([0, *map(len, audio.values())]) / 16000
    (data / "segments").write_text(
        "".join(f"{key} all {ends[i]} {ends[i + 1]} 1\n" for i, key in enumerate(audio))
    )
    (data / "wav.scp").write_text(f"all cat {tmp_path}/all.wav |\n")
    cli("train", config, "--method=fft", data, tmp_path / "segments")
    assert np.array_equal(column(tmp_path / "segments"), column(tmp_path / "files"))


def test_selection_reports_the_limits_that_it_was_trained_with(cli, synthetic, tmp_path):
    options = ("--search=hierarchical", "--mfcc-config", synthetic / "mfcc.conf", synthetic)
    cli("train", "--min-warp=0.96", "--max-warp=1.04", *options, tmp_path / "vtln")
    cli("estimate", "--vtln-dir", tmp_path / "vtln", *options, tmp_path / "out")
    assert column(tmp_path / "out", "at_limit")[[0, -1]].all()


def test_audio_may_be_two_frames_short_or_missing(cli, synthetic, tmp_path):
    data, config = subset(synthetic, tmp_path / "data", ["a", "d"]), f"--mfcc-config={synthetic}/mfcc.conf"
    ends = {key: soundfile.info(path).duration - 0.02 for key, (path,) in rows(data / "wav.scp").items()}
    (data / "segments").write_text("".join(f"{key} {key} 0 {end}\n" for key, end in list(ends.items())[1:]))
    cli("train", config, "--method=fft", data, tmp_path / "out")
    assert summary(tmp_path / "out")["totals"]["utterances_missing"] == 1
    np.testing.assert_allclose(column(tmp_path / "out"), PLANTED[[0, -1]], atol=0.03)
