"""Does a network that was trained on plain 80-bin Fbank features, with no CMN, accept normalised ones?

A small frame classifier learns phones from AN4's training men, and is tested on its training women.
The labels are Kaldi's forced alignments.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

from collections.abc import Callable

import numpy as np
import torch
from common import AN4, table
from lhotse import Fbank
from lhotse_warps import an4_cuts

import kaldi_vtln
from kaldi_vtln.formats.kaldi.records import read_integers
from kaldi_vtln.formats.kaldi.tables import read_archives
from kaldi_vtln.lhotse import RandomWarp, front_end_of
from kaldi_vtln.targets.kaldi_system import System

CONTEXT = torch.arange(-6, 7, 3)
SILENCE = 1
SEEDS, STEPS, BATCH = 3, 2000, 256
FRONT_END = front_end_of(Fbank())


def labelled_speech() -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each speaker's features and phones."""
    system, extractor = System(AN4 / "exp/tri_all_ali"), Fbank()
    alignments = dict(read_archives(system.alignment_files(), read_integers))
    feats, phones, phone_of = {}, {}, system.model.transitions.phone
    for cut in an4_cuts("train"):
        (supervision,) = cut.supervisions
        if supervision.id in alignments:  # Kaldi snips a frame from each edge
            labels = phone_of[alignments[supervision.id]]
            phones.setdefault(supervision.speaker, []).append(labels)
            feats.setdefault(supervision.speaker, []).append(
                cut.compute_features(extractor)[1 : 1 + len(labels)]
            )
    return tuple({key: np.concatenate(parts) for key, parts in each.items()} for each in (feats, phones))


def windows(feats: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
    return feats[(rows[:, None] + CONTEXT).clamp(0, len(feats) - 1)]


def train(feats: torch.Tensor, phones: torch.Tensor, seed: int, *, perturb: bool) -> Callable:
    torch.manual_seed(seed)
    nn, mean, deviation = torch.nn, feats.mean(0), feats.std(0)
    layers = nn.Sequential(
        nn.Flatten(),
        nn.Linear(len(CONTEXT) * FRONT_END.dim, 256),
        nn.ReLU(),
        nn.Linear(256, 256),
        nn.ReLU(),
        nn.Linear(256, int(phones.max()) + 1),
    )
    optimiser, warp = torch.optim.Adam(layers.parameters()), RandomWarp(FRONT_END)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-3, total_steps=STEPS)
    for rows in torch.randint(len(feats), (STEPS, BATCH)):
        batch = windows(feats, rows)
        if perturb:  # eight warps to a batch
            batch = warp(batch.reshape(8, -1, FRONT_END.dim)).reshape(batch.shape)
        optimiser.zero_grad()
        nn.functional.cross_entropy(layers((batch - mean) / deviation), phones[rows]).backward()
        optimiser.step()
        schedule.step()
    return lambda batch: layers((batch - mean) / deviation).argmax(1)


def main() -> None:
    feats, phones = labelled_speech()
    men, women = ([key for key in feats if key[0] == sex] for sex in "mf")
    reference = kaldi_vtln.fit({key: feats[key] for key in men}, FRONT_END)
    found = reference.estimate({key: feats[key] for key in women})
    pauses = {key: np.resize(feats[key][phones[key] == SILENCE], feats[key].shape) for key in women}
    paused = reference.estimate({key: np.concatenate([feats[key], pauses[key]]) for key in women})

    def with_offset(transform: kaldi_vtln.Transform, key: str) -> np.ndarray:
        """As after mean normalisation, back at the level that the speech had."""
        return transform.transform(feats[key], subtract_mean=True) + found[key].level

    forms = {
        "as they are": lambda key: feats[key],
        "`warp_matrix` alone": lambda key: feats[key] @ kaldi_vtln.warp_matrix(FRONT_END, found[key].warp).T,
        "normalised": lambda key: found[key].transform(feats[key]),
        "the same, plus the offset": lambda key: with_offset(found[key], key),
        "normalised, estimated with added pauses": lambda key: paused[key].transform(feats[key]),
        "that, plus the offset": lambda key: with_offset(paused[key], key),
    }

    def joined(keys: list[str], form: Callable) -> tuple[torch.Tensor, torch.Tensor]:
        inputs, truth = (np.concatenate([get(key) for key in keys]) for get in (form, phones.get))
        return torch.tensor(inputs).float(), torch.tensor(truth).long()

    def error(models: list[Callable], form: Callable) -> str:
        inputs, truth = joined(women, form)
        rows = torch.nonzero(truth != SILENCE)[:, 0]
        rates = [
            100 * (model(windows(inputs, rows)) != truth[rows]).float().mean().item() for model in models
        ]
        return f"{np.mean(rates):.1f} ± {np.std(rates, ddof=1):.1f}"

    def level_and_scale(form: Callable) -> list[str]:
        level = np.median([abs(form(key).mean() - feats[key].mean()) for key in women]) * 10 / np.log(10)
        scale = np.median([form(key).std(0).mean() / feats[key].std(0).mean() for key in women])
        return [f"{level:.1f}", f"{scale:.2f}"]

    models = [
        [train(*joined(men, feats.get), seed, perturb=p) for seed in range(SEEDS)] for p in (False, True)
    ]
    table(
        f"% of speech frames with the wrong phone (mean and deviation of {SEEDS} seeds), and median changes",
        ["women's features", "% errors", "% errors, trained with `RandomWarp`", "level, dB", "scale"],
        (
            [name, *(error(each, form) for each in models), *level_and_scale(form)]
            for name, form in forms.items()
        ),
    )


if __name__ == "__main__":
    main()
