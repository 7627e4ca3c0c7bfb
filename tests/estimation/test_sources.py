"""A source of evidence that is added to `SOURCES` is heard on every route."""

import numpy as np
import pytest

from kaldi_vtln import Reference, StreamingEstimator, VtlnError, estimate_warp
from kaldi_vtln.estimation.curves import Curve
from kaldi_vtln.estimation.evidence import sources
from tests.support.constants import ROOT, SMALL_PASS
from tests.support.helpers import column, matrices, read, warps
from tests.support.synthetic_speech import MFCC

NUDGE = 0.04  # of the warp, from where the real sources put it


def toy_source(warp, weight=1.0):
    """Make a source that is far surer of `warp` than any real one can be of another."""

    class Toy:
        def __init__(self, view):
            self._grid = view.target.options.grid

        def __call__(self, speech, earlier):
            return Curve(-0.5 * ((self._grid - warp) / 1e-4) ** 2, weight)

    return Toy


@pytest.fixture
def add_source(monkeypatch):
    """Appends to `SOURCES`, for one test."""
    monkeypatch.setattr(sources, "SOURCES", list(sources.SOURCES))
    return sources.SOURCES.append


@pytest.fixture
def routes(request, synthetic, cli, tmp_path):
    """The ways to a warp, by name. Each is a function that estimates one speaker afresh."""
    voice, file = Reference.built_in("adults", MFCC), synthetic / "wav/b-1.wav"
    feats = matrices(synthetic / "feats.scp")["b-1"]

    def command():
        cli(
            "estimate", "--target=adults", f"--mfcc-config={synthetic}/mfcc.conf", synthetic, tmp_path / "out"
        )
        return warps(tmp_path / "out")["b"]

    def command_on_audio():
        cli("estimate", "--target=adults", file, tmp_path / "out")
        return column(tmp_path / "out")[0]

    def command_with_labels():
        request.getfixturevalue("recipe")
        cli("estimate", *SMALL_PASS, "data", "out")
        return warps("out")["fann"]

    def cuts():
        lhotse = request.getfixturevalue("lhotse")
        from kaldi_vtln.lhotse import estimate

        (found,) = estimate([lhotse.Recording.from_file(file).to_cut()], "adults", lhotse.Fbank()).values()
        return found.warp

    def stream():
        estimator = StreamingEstimator(voice, update_frames=100)
        estimator.accept(feats)
        estimator.flush()
        return estimator.warp

    return {
        "Python": lambda: voice.estimate(feats).warp,
        "estimate_warp": lambda: estimate_warp(read(file), 16000).warp,
        "command": command,
        "command on audio": command_on_audio,
        "command with labels": command_with_labels,
        "lhotse": cuts,
        "streaming": stream,
    }


@pytest.mark.parametrize(
    "route",
    ["Python", "estimate_warp", "command", "command on audio", "command with labels", "lhotse", "streaming"],
)
def test_a_toy_source_moves_the_warp(routes, add_source, route):
    wanted = routes[route]() + NUDGE
    add_source(toy_source(wanted))
    assert routes[route]() == pytest.approx(wanted, abs=NUDGE / 10)


def test_a_source_with_nothing_to_say_or_no_weight_changes_nothing(routes, add_source):
    plain = routes["Python"]()
    add_source(lambda view: lambda speech, earlier: None)
    add_source(toy_source(plain + NUDGE, weight=0.0))
    assert routes["Python"]() == plain


def test_a_source_is_given_the_speech_and_the_curves_before_it(routes, add_source):
    asked, first = [], Curve(np.zeros(len(Reference.built_in("adults", MFCC).options().grid)))
    add_source(lambda view: lambda speech, earlier: first)
    add_source(lambda view: lambda speech, earlier: asked.append((speech, earlier)))
    routes["Python"]()
    ((speech, earlier),) = asked
    assert speech.sample.total > 100 and len(earlier) > 1 and earlier[-1] is first


def test_a_curve_that_is_not_finite_is_an_error_that_names_its_source(routes, add_source):
    add_source(toy_source(np.nan))
    with pytest.raises(VtlnError, match="Toy gave speaker a curve that is not all finite"):
        routes["Python"]()


@pytest.mark.parametrize("route", ["estimate_warp", "command", "streaming"])
def test_the_toy_of_the_developers_page_works_as_it_is_written(routes, add_source, route):
    section = (ROOT / "docs/development.md").read_text().split("## Adding a source of evidence")[1]
    names = {}
    exec(section.split("```python\n")[1].split("```")[0], names)
    plain = routes[route]()
    add_source(names["Brightness"])
    assert abs(routes[route]() - plain) > 0.002
