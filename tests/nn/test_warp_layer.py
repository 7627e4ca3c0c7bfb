"""`kaldi_vtln.nn.Warp`, held to `warp_matrix`."""

import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pytest

import kaldi_vtln
from kaldi_vtln import FrontEnd, VtlnError, warp_matrix
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.warp.methods import PLAIN_METHODS
from kaldi_vtln.warp.warp_functions import WARP_FUNCTIONS
from tests.support.sounds import vowel

FBANK, MFCC = FrontEnd.fbank(num_mel_bins=80), FrontEnd.mfcc()
FRONT_ENDS = [
    FBANK,
    MFCC,
    FrontEnd.fbank(num_mel_bins=40, use_energy=True, htk_compat=True, pitch_dims=3),
    FrontEnd.mfcc(num_mel_bins=40, num_ceps=40, use_energy=False, high_freq_hz=-400, pitch_dims=3),
    FrontEnd.plp(sample_rate_hz=8000),
]


@pytest.fixture
def torch(needs):
    needs("torch")
    import torch

    return torch


def batch_of(torch, front_end, size=2, pitch_hz=230):
    """Give the features of a vowel. High harmonics make a filterbank as jagged as it gets."""
    samples = 32768 * vowel(pitch_hz, round(front_end.sample_rate_hz), seconds=0.1)
    feats = Extractor(front_end, Framing()).compute(samples)
    feats[:, front_end.dim - front_end.pitch_dims :] = 5
    return torch.tensor(feats).repeat(size, 1, 1)


def by_matrices(front_end, feats, warps, **options):
    matrices = warp_matrix(front_end, warps.double().numpy(), **options)
    return feats.double().numpy() @ matrices.transpose(0, 2, 1)


@pytest.mark.parametrize("function", WARP_FUNCTIONS)
@pytest.mark.parametrize("method", PLAIN_METHODS)
@pytest.mark.parametrize("front_end", FRONT_ENDS, ids=lambda each: f"{each.kind}{each.dim}")
def test_it_agrees_with_the_matrix_at_any_warp(torch, front_end, method, function):
    options = {"method": method, "function": function}
    warps = torch.tensor([1, 0.5, 2, *2 ** np.random.default_rng(0).uniform(-1, 1, 40)], dtype=torch.float32)
    units = torch.eye(front_end.dim).repeat(len(warps), 1, 1)  # these give the matrix's own entries
    feats = torch.cat([batch_of(torch, front_end, len(warps)), units], 1)
    warped = kaldi_vtln.nn.Warp(front_end, **options)(feats, warps)
    np.testing.assert_allclose(warped, by_matrices(front_end, feats, warps, **options), atol=0.01)
    assert torch.equal(warped[0], feats[0])
    assert torch.equal(warped[..., ~front_end.spectral], feats[..., ~front_end.spectral])


@pytest.mark.parametrize("method", PLAIN_METHODS)
def test_the_gradients_are_those_of_finite_differences(torch, method):
    feats = batch_of(torch, MFCC, 3)[:, :2].double().requires_grad_()
    warps = torch.tensor([0.61, 0.9, 1.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(kaldi_vtln.nn.Warp(MFCC, method=method), (feats, warps))


@pytest.mark.parametrize("method", PLAIN_METHODS)
def test_warps_are_learned_from_exactly_one_in_both_directions(torch, method):
    """The voice is low, since each harmonic that the features resolve gives the loss a minimum of its own."""
    layer, feats = kaldi_vtln.nn.Warp(MFCC, method=method), batch_of(torch, MFCC, pitch_hz=100)
    planted, warps = torch.tensor([0.9, 1.08]), torch.ones(2, requires_grad=True)
    wanted = torch.tensor(by_matrices(MFCC, feats, planted, method=method))
    for _ in range(60):
        (slopes,) = torch.autograd.grad((layer(feats, warps) - wanted).square().mean(), warps)
        warps = warps - 1e-4 * slopes
    assert torch.allclose(warps, planted, atol=0.002)


@pytest.mark.parametrize("value", [0.0, -23.0, -np.inf])
def test_padding_stays_and_spoils_no_gradient(torch, value):
    layer, feats = kaldi_vtln.nn.Warp(MFCC), batch_of(torch, MFCC)
    warps = torch.tensor([0.8, 0.8], requires_grad=True)
    feats[1, 5:] = value
    warped = layer(feats, warps)
    assert torch.equal(warped[1, 5:], feats[1, 5:]) and torch.equal(warped[1, :5], warped[0, :5])
    warped[:, :5].sum().backward()
    assert warps.grad[0] == warps.grad[1] != 0


def test_lengths_mark_padding_of_any_values(torch):
    layer, feats = kaldi_vtln.nn.Warp(MFCC), batch_of(torch, MFCC)
    warped = layer(feats, [0.8, 0.8], torch.tensor([feats.shape[1], 5]))
    assert torch.equal(warped[1, 5:], feats[1, 5:]) and torch.equal(warped[1, :5], warped[0, :5])
    assert (warped[0] != feats[0]).any(1).all()


@pytest.mark.parametrize("name", ["float16", "bfloat16"])
def test_half_precision_rounds_only_the_result(torch, name):
    dtype, layer, warps = getattr(torch, name), kaldi_vtln.nn.Warp(FBANK), torch.tensor([0.83, 1.21])
    feats = batch_of(torch, FBANK).to(dtype)
    exact = layer(feats.float(), warps)
    with torch.autocast("cpu", dtype):
        assert torch.equal(layer(feats.float(), warps), exact)
    warped = torch.nn.Sequential(layer).half().to(dtype)[0](feats, warps.requires_grad_())
    assert warped.dtype == dtype and torch.equal(warped, exact.to(dtype))
    warped.sum().backward()
    assert warps.grad.isfinite().all() and warps.grad.all()


def test_it_follows_its_input_or_its_network_to_a_device(torch):
    layer, feats, warps = kaldi_vtln.nn.Warp(MFCC), batch_of(torch, MFCC), torch.tensor([0.83, 1.21])
    expected = layer(feats, warps)
    for own in (warps, warps.to("meta")):
        assert layer(feats.to("meta"), own).is_meta
    assert layer.to("meta")(feats.to("meta"), warps).shape == feats.shape
    assert torch.equal(layer.to_empty(device="cpu")(feats, warps), expected)


def test_it_is_copied_and_saved_and_adds_nothing_to_a_checkpoint(torch):
    layer, feats, warps = kaldi_vtln.nn.Warp(MFCC, method="lilt"), batch_of(torch, MFCC), [0.83, 1.21]
    torch.save(layer, file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), saved):
        other.load_state_dict(layer.state_dict())
        assert torch.equal(other(feats, warps), layer(feats, warps))
    assert not layer.state_dict() and len(file.getvalue()) < 20_000


@pytest.mark.slow
def test_it_compiles_to_one_graph_that_still_checks_the_warps(torch):
    layer, feats = kaldi_vtln.nn.Warp(MFCC), batch_of(torch, MFCC)
    warps = torch.tensor([1.0, 1.21], requires_grad=True)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    results = [each(feats, warps) for each in (layer, compiled)]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), warps) for each in results))
    with pytest.raises(RuntimeError, match=r"a warp must be from 0\.5 to 2"):
        compiled(feats, 2 * warps)


@pytest.mark.slow
def test_compiled_gradients_keep_their_precision_under_autocast(torch):
    layer, feats = kaldi_vtln.nn.Warp(FBANK), batch_of(torch, FBANK).requires_grad_()
    warps = torch.tensor([0.85, 1.0], requires_grad=True)
    weights = torch.randn(feats.shape, generator=torch.Generator().manual_seed(0))
    with torch.autocast("cpu", torch.bfloat16):
        compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")(feats, warps)
    found, wanted = (
        torch.autograd.grad(each, (feats, warps), weights) for each in (compiled, layer(feats, warps))
    )
    torch.testing.assert_close(found, wanted, rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore")  # tracing warns that it drops the checks
def test_a_trace_gives_nan_for_a_warp_out_of_range(torch):
    feats = batch_of(torch, FBANK)
    warped = torch.jit.trace(kaldi_vtln.nn.Warp(FBANK), (feats, torch.ones(2)))(feats, torch.tensor([0.9, 3]))
    assert warped[0].isfinite().all() and warped[1].isnan().all()


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda layer, feats: layer(feats, [1, 2.01]), "from 0.5 to 2, not 2.01"),
        (lambda layer, feats: layer(feats, [np.nan, 1]), "not nan"),
        (lambda layer, feats: layer(feats, [0.9]), "one for each item"),
        (lambda layer, feats: layer(feats, [[0.9], [0.9]]), "one for each item"),
        (lambda layer, feats: layer(feats, [True, True]), "real numbers"),
        (lambda layer, feats: layer(feats, None), "a tensor of numbers"),
        (lambda layer, feats: layer(feats[0], [1, 1]), r"\(batch, frames, 13\)"),
        (lambda layer, feats: layer(feats.transpose(1, 2), [1, 1]), r"\(batch, frames, 13\)"),
        (lambda layer, feats: layer(feats.long(), [1, 1]), "floating-point"),
        (lambda layer, feats: layer(feats.numpy(), [1, 1]), "a torch tensor"),
        (lambda layer, feats: layer(feats, [1, 1], [3, 1600]), "number of frames, not 1600"),
        (lambda layer, feats: layer(feats, [1, 1], [1.0, 0.5]), "whole numbers"),
        (lambda layer, feats: type(layer)(MFCC, method="fft"), "bli or lilt"),
        (lambda layer, feats: type(layer)(MFCC, function="cubic"), "kaldi or paper"),
        (lambda layer, feats: type(layer)(80), "needs a FrontEnd"),
    ],
)
def test_bad_input_is_refused(torch, call, cause):
    with pytest.raises(VtlnError, match=cause):
        call(kaldi_vtln.nn.Warp(MFCC), batch_of(torch, MFCC))


def test_close_knees_narrow_the_range(torch):
    front_end = FrontEnd.mfcc(vtln_low_hz=2000, vtln_high_hz=3000)
    layer, feats, warps = kaldi_vtln.nn.Warp(front_end), batch_of(torch, front_end), torch.tensor([0.7, 1.4])
    np.testing.assert_allclose(layer(feats, warps), by_matrices(front_end, feats, warps), atol=0.01)
    with pytest.raises(VtlnError, match=r"from 0\.67 to 1\.49"):
        layer(feats, [0.6, 1])


@pytest.mark.parametrize("name", ["Fbank", "Mfcc", "WhisperFbank", "LibrosaFbank"])
def test_it_takes_an_extractor_of_lhotse(torch, lhotse, name):
    from kaldi_vtln.lhotse import front_end_of

    extractor, warps = getattr(lhotse, name)(), torch.tensor([0.613, 0.87, 1.19])
    rate = round(front_end_of(extractor).sample_rate_hz)
    feats = torch.tensor(extractor.extract(vowel(230, rate, seconds=0.2).astype(np.float32), rate))
    feats = feats.float().repeat(3, 1, 1)
    expected = by_matrices(front_end_of(extractor), feats, warps)
    np.testing.assert_allclose(kaldi_vtln.nn.Warp(extractor)(feats, warps), expected, atol=0.01)


def test_without_torch_the_error_names_the_extra():
    script = "import sys, kaldi_vtln; sys.modules['torch'] = None; kaldi_vtln.nn"
    assert (
        "pip install '.[nn]'"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )


@pytest.mark.parametrize("padding", [-23.0, -np.inf])
def test_a_loaders_random_warps_are_those_of_the_module(torch, lhotse, padding):
    """Features that need a gradient go through the module, and others take a shorter way."""
    from kaldi_vtln.lhotse import RandomWarp

    feats, perturb = (
        batch_of(torch, FBANK, 12).transpose(0, 1).contiguous().transpose(0, 1),
        RandomWarp(FBANK, p=0.7),
    )
    feats[:, 1, -1] = feats[:, 1, 0]  # which is no padding
    feats[0], feats[1:8, 5:], feats[4:, 2] = padding, padding, padding
    torch.manual_seed(0)
    expected = perturb(feats.clone().requires_grad_()).detach()
    torch.manual_seed(0)
    with torch.autocast("cpu", torch.bfloat16):
        warped = perturb(feats)
    torch.testing.assert_close(warped, expected, atol=1e-4, rtol=0)
    stays = (expected == feats).all(2)
    assert torch.equal(warped[stays], feats[stays]) and 1 < stays.all(1).sum() < 8
    assert perturb(feats[:0]).shape[0] == perturb(feats[:, :0]).shape[1] == 0


def test_lengths_may_be_of_a_type_that_cannot_hold_the_number_of_frames(torch):
    layer, feats = kaldi_vtln.nn.Warp(FBANK), torch.randn(1, 300, 80)
    warps, lengths = torch.tensor([0.9]), torch.tensor([200])
    assert torch.equal(layer(feats, warps, lengths.to(torch.uint8)), layer(feats, warps, lengths))
