"""A neural model as the target: which voices it knows, from the UBM of its i-vector extractor.

A network has learned from men and women alike, and moving a voice that it knows only adds errors. So speakers
are measured against the built-in adults, and those beyond the voices that it knows are moved to the nearest
typical one. The UBM tells where those lie, by how well it fits a probe of adult speech in each voice.

Speakers are not scored against the UBM themselves. It has Gaussians for every voice and for silence, and so
has false peaks; docs/methods.md has the comparison.
"""

import zipfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.evidence.fixed_band import band_gaussians
from kaldi_vtln.estimation.evidence.scorer import probe_fit, warp_from_adults
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.formats.kaldi.ivector_extractor import IvectorExtractor, read_lda
from kaldi_vtln.formats.kaldi.models import read_ubm
from kaldi_vtln.formats.kaldi.nnet3 import is_nnet3
from kaldi_vtln.formats.kaldi.online_model import (
    OnlineModel,
    is_online_model,
    is_part_of_vosk_model,
    open_online_model,
)
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.progress import log
from kaldi_vtln.targets.gaussians import ModelSpeech
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.model_target import ModelTarget
from kaldi_vtln.targets.resolve import TargetChoice
from kaldi_vtln.targets.target import Target
from kaldi_vtln.targets.tuning import Tuning
from kaldi_vtln.targets.voices import VOICES, built_in
from kaldi_vtln.warp.warp_functions import WARP_LIMITS

# Voices are warps against the built-in adults. These were set by hand, on the speakers that
# egs/training_speakers.py lists, and on UBMs of their men, their women and both.
_TYPICAL_WOMAN = 0.90
_TYPICAL_MAN = 1.07
# In nats per frame and dimension: the most by which a known voice fits worse than the average one. Where a
# UBM had heard a sex this was up to 0.011, and where it had not it was mostly 0.02 to 0.04.
_KNOWN_WITHIN = 0.017
_WOMEN_OF_AVERAGE = 0.925  # the typical voice of a model's women, over the average of both its sexes
_SHORTEST_KNOWN = 0.915  # of a typical voice; about one in twenty of its sex lies below this
_LONGEST_KNOWN = 1.12  # of a typical voice, for a model that has heard no men

_TUNE_INSTEAD = (
    "with a few minutes of transcribed speech, run `kaldi-vtln evaluate --recogniser=... SPEECH tuned` and "
    "estimate with `vtln_dir=tuned`; or estimate with `target=women`, and warp only for speakers below 0.92"
)


def is_neural_model(path: Path) -> bool:
    """Tell whether a path is a Vosk or nnet3 model, or what a user might name by mistake for one.

    `open_online_model` says what to name in place of a zip that is not unpacked, a part of a model, or the
    folder round one.
    """
    if path.is_file() and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith("am/final.mdl") for name in archive.namelist())
    if is_nnet3(path) if path.is_file() else is_part_of_vosk_model(path):
        return True
    return is_online_model(path) or (not (path / "final.mdl").exists() and any(path.glob("*/am/final.mdl")))


class KnownVoices(NamedTuple):
    """What a UBM shows of the voices that it was trained on."""

    average: float  # as a warp against the built-in adults
    has_women: bool
    has_men: bool

    @property
    def tuning(self) -> Tuning:
        """The rule that leaves these voices alone, and moves any other to the nearest typical one."""
        centre = round(self.average * (_WOMEN_OF_AVERAGE if self.has_women and self.has_men else 1), 3)
        longest = WARP_LIMITS[1] if self.has_men else min(round(_LONGEST_KNOWN * centre, 3), WARP_LIMITS[1])
        return Tuning(centre, 1.0, max(round(_SHORTEST_KNOWN * centre, 3), WARP_LIMITS[0]), longest)


def known_voices(target: Target) -> KnownVoices | None:
    """Find which voices a UBM was trained on, by how well it fits adult speech that is warped to each.

    That speech is the probe that the package ships. The result is None if the UBM has too few Gaussians.
    """
    if not (target.spectral_model and (factor := warp_from_adults(target))):
        return None
    average, gaussians = 1 / factor, band_gaussians(target.spectral_model)
    best, woman, man = (probe_fit(gaussians, voice) for voice in (average, _TYPICAL_WOMAN, _TYPICAL_MAN))
    return KnownVoices(average, best - woman <= _KNOWN_WITHIN, best - man <= _KNOWN_WITHIN)


def ubm_target(model: OnlineModel, extractor: IvectorExtractor) -> Target:
    """Make a target of an extractor's UBM. Online CMVN is taken to remove each speaker's mean."""
    front_end, cmvn, ubm = model.front_end, extractor.cmvn, read_ubm(extractor.ubm)
    if extractor.feature_dim != front_end.dim:
        front_end = replace(front_end, pitch_dims=0)
    pipeline = Pipeline(
        front_end.dim,
        norm_means=cmvn.norm_means,
        norm_vars=cmvn.norm_vars,
        left_context=extractor.left_context,
        right_context=extractor.right_context,
        lda=read_lda(extractor.lda),
        skip_dims=cmvn.skip_dims,
    )
    if len(pipeline.matrix) != ubm.means.shape[1]:
        raise VtlnError(
            f"{extractor.ubm} has {ubm.means.shape[1]} dimensions, but {extractor.lda} gives "
            f"{len(pipeline.matrix)}; these files must come from one extractor"
        )
    gmm = Gmm(np.maximum(ubm.weights, 1e-8), ubm.means - pipeline.constant, ubm.variances)
    return ModelTarget(
        options=Options(),
        front_end=front_end,
        pipeline=pipeline,
        speech=ModelSpeech(gmm, gmm, gmm),
        speech_share=TrainOptions.speech_share,
    )


def tuning_for(model: OnlineModel) -> Tuning:
    """Find which voices a model knows. It is an error, which says what to do instead, if nothing tells."""
    if model.recorded_warp or (model.extractor and model.extractor.is_warped):
        raise VtlnError(f"{model.directory} is a copy with a warp in its weights; name the original model")
    if not model.extractor:
        raise VtlnError(
            f"{model.directory} has no i-vector extractor, whose UBM would tell which voices it knows; "
            + _TUNE_INSTEAD
        )
    if not (voices := known_voices(ubm_target(model, model.extractor))):
        raise VtlnError(
            f"{model.extractor.ubm} has too few Gaussians to tell which voices the model knows; "
            + _TUNE_INSTEAD
        )
    return voices.tuning


def neural_target(model_dir: Path) -> tuple[OnlineModel, TargetChoice]:
    """Open a Vosk, online or chain model, and make a target that moves only the voices it does not know."""
    model = open_online_model(model_dir)
    tuning, voice = tuning_for(model), built_in(VOICES[0], replace(model.front_end, pitch_dims=0))
    known = "up" if tuning.known_to == WARP_LIMITS[1] else f"to {tuning.known_to:.2f}"
    log.info(
        "%s knows voices from %.2f %s, as warps against the built-in adults, and those get a warp of 1; "
        "others are moved to %.2f",
        model_dir,
        tuning.known_from,
        known,
        tuning.centre,
    )
    return model, TargetChoice(reference=replace(voice, tuning=tuning), model_checksum=model.checksum)
