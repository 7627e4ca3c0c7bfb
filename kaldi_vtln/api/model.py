"""A Kaldi GMM system as the target, with no alignments."""

from pathlib import Path
from typing import Any

from kaldi_vtln.api.normaliser import Normaliser, towards_gaussians
from kaldi_vtln.api.towards import Towards, changed_options
from kaldi_vtln.corpus.corpus import Corpus
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.kaldi.system import target_system


class Model(Towards):
    """The Gaussians of `final.mdl`, or of `final.dubm`, in `model_dir`.

    `front_end` made the features that it was trained on. `lang` is a lang or graph directory, which says
    which phones are silence; a `final.dubm` needs none. A model of the Montreal Forced Aligner, zipped or
    not, needs neither.
    """

    def __init__(
        self, model_dir: Path | str, front_end: FrontEnd | None = None, lang: Path | str | None = None
    ) -> None:
        self._system, self._silence = target_system(Path(model_dir), None if lang is None else Path(lang))
        if front_end is None and (meta := self._system.aligner_meta):
            front_end = read_feature_conf(meta, "mfcc").front_end
        if not isinstance(front_end, FrontEnd):
            raise VtlnError(f"expected a FrontEnd, such as FrontEnd.mfcc(), not {front_end!r}")
        self._front_end = front_end
        if self._system.pipeline(front_end.dim).norm_vars:
            raise VtlnError(
                f"{model_dir} normalises variances, which a Transform does not; "
                "use `kaldi-vtln estimate --target=model` on a data directory"
            )

    def __repr__(self) -> str:
        return f"<Model {self._system.model_path}>"

    @property
    def front_end(self) -> FrontEnd:
        return self._front_end

    def options(self, **changes: Any) -> Options:
        return changed_options(changes, Options())[0]

    def _normaliser(self, corpus: Corpus, options: Options, num_classes: int) -> Normaliser:
        if num_classes:
            raise VtlnError("a Model takes speech with no labels")
        return towards_gaussians(self._system, self._silence, corpus.front_end, options)
