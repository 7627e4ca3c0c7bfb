"""A Vosk model whose own weights can take the warp, which `evaluate` then compares with warped audio."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_vtln.datasets.output_dir.group_warp import channels_within
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.known_voices import tuning_for
from kaldi_vtln.formats.kaldi.nnet3 import RecordedWarp
from kaldi_vtln.formats.kaldi.online_model import OnlineModel, open_online_model
from kaldi_vtln.progress import log
from kaldi_vtln.targets.tuning import Tuning
from kaldi_vtln.warp.envelope import AudioWarp
from kaldi_vtln.warp.methods import DEFAULT_METHOD
from kaldi_vtln.warp.model_weights import warped_weights, write_warped_copy

IN_WEIGHTS = "weights"  # stands for an audio method in a pass that leaves the audio, and warps the model


@dataclass(frozen=True)
class WarpableModel:
    """A model that `warp-model` can copy, with the rule of `--target=model` if its files give one."""

    model: OnlineModel
    tuning: Tuning | None

    @classmethod
    def open(cls, directory: Path) -> "WarpableModel | None":
        """Open a model, or say why only the audio can be warped for it and give None."""
        try:
            model = open_online_model(directory)
            if model.recorded_warp:
                raise VtlnError(f"{directory} has a warp in its weights already")
            warped_weights(model, np.eye(model.front_end.dim))  # raises if its CMVN cannot follow a warp
        except VtlnError as error:
            log.warning("only warped audio is tried, and no warp in the model: %s", error)
            return None
        try:
            return cls(model, tuning_for(model))
        except VtlnError:  # the trials then choose the warps
            return cls(model, None)

    def write_copy(self, warp: AudioWarp, new_dir: Path) -> None:
        """Write a scratch copy with a warp in its weights. Files that do not change are only linked."""
        model, record = (
            self.model,
            RecordedWarp(warp.warp, DEFAULT_METHOD, warp.function, self.model.checksum),
        )
        band = channels_within(model.front_end, *warp.band_hz)
        write_warped_copy(model, new_dir, record, band, {}, as_links=True)
