"""What a reference and a model share: estimating speakers' transforms towards them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, overload

from kaldi_vtln.api.array_corpus import Recorded, Utterances, array_corpus, recorded_corpus
from kaldi_vtln.api.normaliser import Normaliser
from kaldi_vtln.api.transforms import Transform, Transforms
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.evidence.sources import search_of
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.options import Options
from kaldi_vtln.speech.contents import Scope
from kaldi_vtln.speech.dataset import Corpus


def changed_options(given: dict[str, Any], *defaults: Any) -> list[Any]:
    """Each of some dataclasses of options, with the values in `given` that are its own."""
    known = [{item.name for item in fields(each)} for each in defaults]
    if unknown := given.keys() - set().union(*known):
        raise VtlnError(
            f"there is no option {min(unknown)} here; there are {', '.join(sorted(set().union(*known)))}"
        )
    plain = {
        name: value.item() if getattr(value, "shape", None) == () else value for name, value in given.items()
    }
    changed = [
        replace(each, **{name: plain[name] for name in own & plain.keys()})
        for each, own in zip(defaults, known, strict=True)
    ]
    search_of(changed[0])
    return changed


def check_no_audio_needed(options: Options) -> None:
    """For features that come with no audio."""
    if (search := search_of(options)).needs_audio:
        choice = f"method={options.method}" if options.form.from_audio else f"search={options.search}"
        first = (
            " once the command line has trained its reference" if search.model else ", or the command line"
        )
        raise VtlnError(f"`{choice}` would need audio; use `estimate_warp`{first}")


_LONE_SPEAKER = "speaker"
_PER_UTT_NEEDS = 'per_utt needs a mapping from speakers to utterances, like {"anna": [feats, ...]}'


class Towards(ABC):
    @property
    @abstractmethod
    def front_end(self) -> FrontEnd: ...

    @abstractmethod
    def options(self, **changes: Any) -> Options: ...

    @abstractmethod
    def _normaliser(self, corpus: Corpus, options: Options, num_classes: int) -> Normaliser:
        """For that corpus, whose speech has so many kinds of label."""

    def estimate_corpus(
        self, corpus: Corpus, options: Options, num_workers: int, num_classes: int = 0
    ) -> Transforms:
        """For the package's own use: `estimate`, once its input is a `Corpus`."""
        if not corpus.source.audio:
            check_no_audio_needed(options)
        normaliser = self._normaliser(corpus, options, num_classes)
        with_trans = options.form.full or normaliser.target == "model"
        results = list(normaliser.run(corpus, num_workers=num_workers, with_trans=with_trans))
        return Transforms(normaliser.header(corpus), results, corpus.tally.totals())

    def estimate_recorded(self, recorded: Recorded, options: dict[str, Any]) -> Transform:
        """For the package's own use: `estimate`, from one speaker's recordings."""
        if options.pop("per_utt", False):
            raise VtlnError(_PER_UTT_NEEDS)
        num_workers, chosen = options.pop("num_workers", 1), self.options(**options)
        corpus = recorded_corpus(
            _LONE_SPEAKER, recorded, Scope(max_utts=chosen.max_utts), with_audio=search_of(chosen).needs_audio
        )
        return self.estimate_corpus(corpus, chosen, num_workers)[_LONE_SPEAKER]

    @overload
    def estimate(
        self, speech: Mapping[str, Utterances], *, per_utt: bool = False, num_workers: int = 1, **options: Any
    ) -> Transforms: ...

    @overload
    def estimate(self, speech: Utterances, **options: Any) -> Transform: ...

    def estimate(
        self, speech: Any, *, per_utt: bool = False, num_workers: int = 1, **options: Any
    ) -> Transform | Transforms:
        """Find the transform that brings a speaker, or each of several, to this target.

        Args:
            speech: One speaker's features `(T, D)` before any mean normalisation, a `Speech`, or a list of
                either; or a mapping from speakers to those.
            per_utt: With a mapping, give utterance n of a speaker its own transform, as "speaker-n".
            num_workers: Processes to fork.
            **options: Those of `kaldi-vtln estimate`, such as `min_warp=0.8` or `scorer=False`.

        Returns:
            A `Transform`, or `Transforms` for a mapping.

        Example:
            warps = reference.estimate(speakers, method="lilt").warps
        """
        chosen, several = self.options(**options), isinstance(speech, Mapping)
        if per_utt and not several:
            raise VtlnError(_PER_UTT_NEEDS)
        corpus, num_classes = array_corpus(
            speech if several else {_LONE_SPEAKER: speech}, self.front_end, Scope(per_utt, chosen.max_utts)
        )
        found = self.estimate_corpus(corpus, chosen, num_workers, num_classes)
        return found if several else found[_LONE_SPEAKER]
