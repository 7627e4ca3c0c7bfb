"""Train the network that tells the warp from little speech: kaldi_vtln/estimation/evidence/scorer.py.

    python egs/networks/train_scorer.py data/an4 data/librispeech data/speechocean762

egs/training_speakers.py writes those directories. It needs torch and the `benchmarks` extra, about 5 GB of
memory, and half an hour on one core.
"""

import argparse
import logging
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import talkers
import torch
import utterances
from channels import RATE, Random
from learning import Whitened, orthogonal_step
from scipy import signal
from torch import nn
from utterances import Talker

from kaldi_vtln.estimation.evidence import scorer
from kaldi_vtln.estimation.evidence.fixed_band import band_gaussians
from kaldi_vtln.estimation.evidence.scorer import IS_MIDDLE, NUM_CHANGES, NUM_POINTS
from kaldi_vtln.features.extraction import DEFAULT_EXTRACTOR, Extractor
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.features.samples import INT16_SCALE
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.speech.analysis import Analysis, analyse
from kaldi_vtln.speech.feature_maps import ReferenceMap, cepstra_of
from kaldi_vtln.speech.utterances import Speaker, Utterance
from kaldi_vtln.targets.reference_target import reference_target
from kaldi_vtln.targets.voices import built_in

WIDTH, LAYERS, POOLED, HEAD = 160, 3, 24, 48
BATCH_FRAMES, COUNTS = 1536, (6, 8, 12, 16, 24, scorer.FULL_COUNT)  # in all, and for each utterance
FRAME_WEIGHT = 1.5  # of each frame's own guess in the loss, which keeps it from learning speakers by heart
COLOUR = 0.5
PROBE_FRAMES = 5  # from each speaker
ORDERS = np.arange(1, 9)[:, None]
COLOURS = (np.cos(np.pi * ORDERS * (np.arange(NUM_POINTS) + 0.5) / NUM_POINTS) / ORDERS).astype(np.float32)


class Examples(NamedTuple):
    inputs: np.ndarray  # of the utterances, end to end
    starts: np.ndarray
    lengths: np.ndarray
    log_warps: np.ndarray

    @classmethod
    def joined(cls, made: list[tuple[np.ndarray, float]]) -> "Examples":
        inputs, warps = zip(*made, strict=True)
        lengths = np.array(list(map(len, inputs)))
        return cls(np.concatenate(inputs), lengths.cumsum() - lengths, lengths, np.log(warps).astype("f4"))

    def draw(self, size: int, count: int, random: Random) -> tuple[torch.Tensor, torch.Tensor]:
        """`count` frames from each of `size` utterances, through another microphone and at another pace."""
        chosen = random.integers(len(self.lengths), size=size)
        lengths = self.lengths[chosen, None]
        strides = np.minimum(random.choice([1, 2, 2, 2, 3, 5], (size, 1)), lengths / count)
        rows = random.random((size, 1)) * (lengths - strides * count) + strides * np.arange(count)
        inputs = torch.from_numpy(self.inputs[self.starts[chosen, None] + rows.astype(int)]).float().numpy()
        spectra, changes, _ = np.split(inputs, [NUM_POINTS, NUM_POINTS + NUM_CHANGES], axis=-1)
        inside = spectra.any(1)
        colours = random.normal(0, COLOUR * random.uniform(0, 2, (size, 1)), (size, len(COLOURS))) @ COLOURS
        middle = inside & IS_MIDDLE
        colours -= (colours * middle).sum(1, keepdims=True) / middle.sum(1, keepdims=True).clip(1)
        spectra += (colours * inside).astype(np.float32)[:, None]
        changes *= random.uniform(0.5, 1.1, (size, 1, 1)).astype(np.float32)
        return torch.from_numpy(inputs), torch.from_numpy(self.log_warps[chosen])


class Scaled(nn.Linear):
    """A layer that works on values of about 1, whose true inputs and outputs have other sizes."""

    def __init__(self, centres: list[float], scales: list[float], offsets: list[float]) -> None:
        super().__init__(len(centres), len(scales))
        self.centres, self.scales, self.offsets = map(torch.tensor, (centres, scales, offsets))

    def folded(self) -> tuple[torch.Tensor, torch.Tensor]:
        weight = self.scales[:, None] * self.weight
        return weight, self.scales * self.bias + self.offsets - weight @ self.centres

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return nn.functional.linear(inputs, *self.folded())


class Model(nn.Module):
    """`scorer.guess` in torch."""

    def __init__(self, sample: torch.Tensor) -> None:
        super().__init__()
        self.first, rest = Whitened(sample, WIDTH), [0.0] * (POOLED - 2)
        self.hidden = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(LAYERS))
        self.frames = Scaled([0.0] * WIDTH, [0.15] + [1.0] * (POOLED - 1), [-0.1, -2.5, *rest])
        self.pooled = Scaled([-0.1, -2.5, *rest, -3, 2.8], [1.0] * HEAD, [0.0] * HEAD)
        self.last = Scaled([0.0] * HEAD, [0.02, 0.5], [0, -3.0])

    def forward(self, inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """A mean and a log scale for each utterance, and for each frame."""
        state = self.first(inputs).relu()
        for layer in self.hidden:
            state = state + layer(state).relu()
        said = self.frames(state)
        shares = (said[..., 2:3] - 2 * said[..., 1:2].detach()).softmax(1)
        pooled = (shares * said).sum(1)
        spread = (shares * (said[..., :1] - pooled[:, None, :1]) ** 2).sum(1)
        count = math.log(min(inputs.shape[1], scorer.FULL_COUNT))
        told = torch.cat([pooled, (spread + 1e-4).log() / 2, torch.full_like(spread, count)], 1)
        return self.last(self.pooled(told).relu()) + nn.functional.pad(pooled[:, :1], (0, 1)), said[..., :2]

    @torch.no_grad()
    def stored(self) -> dict[str, np.ndarray]:
        arrays = {
            "hidden": torch.stack([layer.weight.T for layer in self.hidden]).half(),
            "hidden_bias": torch.stack([layer.bias for layer in self.hidden]),
        }
        for name in ("first", "frames", "pooled", "last"):
            weight, arrays[f"{name}_bias"] = getattr(self, name).folded()
            arrays[name] = weight.T
        return {name: each.contiguous().numpy() for name, each in arrays.items()}


def surprise(guesses: torch.Tensor, log_warps: torch.Tensor) -> torch.Tensor:
    """The negative log of Student's t, less a constant."""
    means, log_scales = guesses.unbind(-1)
    distances = (means - log_warps) * (-log_scales).exp()
    return (log_scales + (scorer.DEGREES + 1) / 2 * torch.log1p(distances**2 / scorer.DEGREES)).mean()


def train(examples: Examples, steps: int, random: Random) -> Model:
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    model, total = Model(examples.draw(2000, 16, random)[0]), 0.0
    momenta = {layer.weight: 0 * layer.weight.data for layer in (model.first, *model.hidden)}
    adam = torch.optim.AdamW([each for each in model.parameters() if each not in momenta], fused=True)
    for step in range(1, steps + 1):
        count, pace = random.choice(COUNTS), min(step / 100, 1 - step / steps)
        inputs, log_warps = examples.draw(BATCH_FRAMES // count, count, random)
        whole, frames = model(inputs)
        loss = surprise(whole, log_warps)
        model.zero_grad()
        (loss + FRAME_WEIGHT * surprise(frames, log_warps[:, None])).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
        adam.param_groups[0]["lr"] = 2e-3 * pace
        adam.step()
        for weight, momentum in momenta.items():
            orthogonal_step(weight, momentum, 0.02 * pace, decay=0.05)
        total += loss.item()
        if step % 2000 == 0:
            print(f"step {step}: loss {total / 2000:.4f}", flush=True)
            total = 0.0
    return model


def probe(everyone: list[Talker], random: Random) -> dict[str, np.ndarray]:
    """A few frames of each speaker, played at the speed that gives them a warp of 1."""
    front_end, frames = scorer.PROBE_FRONT_END, []
    features = ReferenceMap(cepstra_of(front_end, front_end.whole_band, front_end.num_ceps))
    for wave, warp in everyone:
        wave = INT16_SCALE * signal.resample_poly(wave[: 20 * RATE], 200, round(200 * warp))
        feats = Extractor(front_end, DEFAULT_EXTRACTOR.framing).compute(wave)
        speaker = Speaker("", Moments(feats.mean(0), feats.var(0)), [Utterance("", feats)].copy)
        analysis = Analysis(lambda _band: features, front_end, TrainOptions.speech_share, len(feats))
        frames.append(random.choice(analyse(speaker, analysis).sample.spectra, PROBE_FRAMES, replace=False))
    spectra = random.permutation(np.concatenate(frames)).astype(np.float16)
    target = reference_target(built_in("adults", DEFAULT_EXTRACTOR.front_end), Options())
    adults = band_gaussians(target.spectral_model)
    return {"probe": spectra, "probe_warp": np.array(scorer.place(adults, spectra.astype(np.float32)).warp)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--utterances", type=int, default=30_000)
    parser.add_argument("--steps", type=int, default=30_000)
    parser.add_argument("--out", type=Path, default=scorer.WEIGHTS_FILE)
    args, random = parser.parse_args(), np.random.default_rng(0)
    logging.disable(logging.WARNING)
    everyone = [Talker.of(paths) for paths in talkers.files_of(args.data).values()]
    shares = np.array([len(each.wave) for each in everyone]) ** 0.35  # long ones are heard a little more
    chosen = random.choice(len(everyone), args.utterances, p=shares / shares.sum())
    examples = Examples.joined([each for n in chosen for each in utterances.examples(everyone[n], random)])
    weights = train(examples, args.steps, random).stored()
    np.savez_compressed(args.out, **weights, **probe(everyone, random))
    print(f"{len(everyone)} speakers; wrote {args.out}")


if __name__ == "__main__":
    main()
