"""Turning what a user has named as the target into the `Target` that suits their dataset."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.progress import log
from kaldi_vtln.speech.contents import DatasetFacts
from kaldi_vtln.targets.kaldi_system import System
from kaldi_vtln.targets.model_target import LabelledModelTarget, ModelTarget, tabulated_family
from kaldi_vtln.targets.reference_files import load_reference
from kaldi_vtln.targets.reference_model import ReferenceModel
from kaldi_vtln.targets.reference_target import reference_target
from kaldi_vtln.targets.target import Target
from kaldi_vtln.targets.voices import VOICES, built_in, checked_voice, for_front_end, traits_of
from kaldi_vtln.warp.family import TabulatedFamily

# Speakers needed to learn an average voice by default. With fewer, the reference would absorb the differences
# between them. No measurement is recorded for the number.
_FEWEST_SPEAKERS = 10


@dataclass(frozen=True)
class TargetChoice:
    """What a user has said of the target. It does not yet depend on any dataset.

    Attributes:
        voice: The name of a built-in voice.
        reference: A trained or tuned reference.
        name: What errors call that reference.
        learn: Trains a reference on the dataset itself. It is called only if there is no voice or reference.
        is_default: Whether nothing was named. The built-in adults then replace `learn` for the audio of only
            a few speakers.
        system: A Kaldi system. It is the target if there is no reference, and otherwise what `trans` is for.
        silence: The phones of that system that are not speech.
        model_front_end: What made the features that the system was trained on, if the user has said.
        model_checksum: That of a neural model, if the reference is tuned to the voices that it knows.
        labelled: Whether the dataset's frames come with labels.
        tree_signature: Identifies the tree that the labels come from, which a reference's pdfs must share.
        only_for_search: Whether the reference only lends its model to a search, and the system is the target.
        lvtln: Kaldi's own `final.lvtln`, whose matrices are searched in place of the method's.
        speech_share: As in `TrainOptions`, for a system with no labels. A reference has its own.
    """

    voice: str = ""
    reference: ReferenceModel | None = None
    name: str = "the reference"
    learn: Callable[[], ReferenceModel] | None = None
    is_default: bool = False
    system: System | None = None
    silence: Collection[int] = ()
    model_front_end: FrontEnd | None = None
    model_checksum: str = ""
    labelled: bool = False
    tree_signature: str | None = None
    only_for_search: bool = False
    lvtln: Path | None = None
    speech_share: float = TrainOptions.speech_share

    @classmethod
    def named(cls, name: Path | str) -> "TargetChoice":
        """Choose a built-in voice by its name, or a saved reference by its path."""
        if isinstance(name, Path) or (isinstance(name, str) and name not in VOICES and os.path.exists(name)):
            return cls(reference=load_reference(Path(name)))
        return cls(voice=checked_voice(name))

    @property
    def front_end(self) -> FrontEnd | None:
        """The front end in which features must be computed for this target, or None if any will do."""
        return self.reference.front_end if self.reference else self.model_front_end

    @property
    def serves_any_front_end(self) -> bool:
        """Whether the target is a built-in voice, as it ships or as `evaluate` has tuned it."""
        return bool(self.voice or (self.reference and self.reference.tuning))

    @property
    def options(self) -> Options:
        """The target's default options, before the user changes any."""
        return self.reference.options if self.reference else Options(**traits_of(self.voice).defaults)


def resolve_target(choice: TargetChoice, dataset: DatasetFacts, options: Options) -> Target:
    """Make the target that was chosen, for the features of a dataset. Every route comes through here."""
    reference, system = _reference(choice, dataset), choice.system
    pipeline = _pipeline(system, dataset)
    if reference and not (choice.labelled and choice.only_for_search):
        if system and reference.pdfs and choice.tree_signature not in (None, reference.tree_signature):
            raise VtlnError(f"{system.model_path} is not the model whose alignments trained the reference")
        if choice.model_checksum and (options.form.full or options.form.shift_basis):
            raise VtlnError(
                f"a neural model takes only a warp, and `method={options.method}` fits more; leave it out. "
                "A network must be trained on such transforms, as with local/vtln/warp_hires.sh"
            )
        target = reference_target(
            reference, options, pipeline, system, labelled=choice.labelled, doubts_rate=not dataset.computed
        )
        return replace(target, model_checksum=choice.model_checksum)
    if not system:
        raise VtlnError("there is no target: name a voice, a reference or a model")
    if choice.labelled:
        tabulated = _tabulated(choice, options, pipeline)
        if tabulated:
            options = options.within(tabulated.warps)
        return LabelledModelTarget(
            options=options,
            front_end=dataset.front_end,
            pipeline=pipeline,
            frame_weight=dataset.front_end.frame_weight if dataset.front_end else 1.0,
            system=system,
            model_checksum=system.checksum,
            reference=reference,
            silence=choice.silence,
            tabulated=tabulated,
        )
    log.info("the target is the Gaussians of %s", system.model_path)
    front_end = cast(FrontEnd, dataset.front_end)
    return ModelTarget(
        options=options,
        front_end=front_end,
        pipeline=pipeline,
        frame_weight=front_end.frame_weight,
        system=system,
        model_checksum=system.checksum,
        speech=system.speech(pipeline, choice.silence, adapted=options.form.full),
        speech_share=choice.speech_share,
    )


def _reference(choice: TargetChoice, dataset: DatasetFacts) -> ReferenceModel | None:
    """Give the chosen reference in the dataset's front end: a built-in, saved or newly trained one."""
    front_end = cast(FrontEnd, dataset.front_end)  # only `lvtln` does without, and that takes no reference
    if choice.voice:
        return built_in(choice.voice, front_end)
    if choice.reference:
        return for_front_end(choice.reference, front_end, choice.name)
    if choice.is_default and dataset.computed and dataset.num_speakers < _FEWEST_SPEAKERS:
        log.info("these are too few speakers to learn their average voice, so the target is '%s'", VOICES[0])
        return built_in(VOICES[0], front_end)
    return choice.learn() if choice.learn else None


def _pipeline(system: System | None, dataset: DatasetFacts) -> Pipeline:
    """Give the system's pipeline, or Kaldi's usual one if there is no system.

    Fake CMVN statistics act as options that turn CMVN off, for all the columns or for some.
    """
    pipeline = system.pipeline(dataset.dim) if system else Pipeline(dataset.dim)
    if dataset.cmvn.is_fake:
        return replace(pipeline, norm_means=False, norm_vars=False)
    return replace(pipeline, skip_dims=sorted({*pipeline.skip_dims, *dataset.cmvn.fake_dims}))


def _tabulated(choice: TargetChoice, options: Options, pipeline: Pipeline) -> TabulatedFamily | None:
    """Read Kaldi's own LVTLN matrices if they were chosen, and refuse options that conflict with them."""
    if not choice.lvtln:
        return None
    if options.method != Options.method or choice.only_for_search:
        raise VtlnError(
            "`lvtln` brings its own matrices; it takes no `method`, and no search that is trained"
        )
    return tabulated_family(choice.lvtln, pipeline)
