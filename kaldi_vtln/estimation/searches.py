"""Which selector each `--search` and `--method` stands for."""

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Estimator, Selector
from kaldi_vtln.estimation.fft_search import FftSearch
from kaldi_vtln.estimation.formants import FormantSearch
from kaldi_vtln.estimation.hierarchy import GmmSelection
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.reference import Voice
from kaldi_vtln.estimation.vote import Vote
from kaldi_vtln.warping.spectra import Extractor


def needs_audio(options: Options) -> bool:
    return options.method == "fft" or options.search == "formant"


def needs_own_model(options: Options) -> bool:
    return options.search in ("hierarchical", "flat", "formant")


def selector_for(estimator: Estimator, voice: Voice | None, extractor: Extractor | None) -> Selector | None:
    """None for the estimator's own search."""
    options = estimator.options
    if needs_audio(options):
        if extractor is None:
            raise VtlnError("--method=fft and --search=formant need the audio of a Kaldi data directory")
        if options.method == "fft":
            return FftSearch(estimator, extractor)
        if voice and voice.formants:
            return FormantSearch(voice.formants, extractor, options)
    elif not needs_own_model(options):
        return Vote(estimator) if options.search == "vote" else None
    elif voice and voice.hierarchy:
        return GmmSelection(voice.hierarchy, voice.view(), options)
    raise VtlnError(
        f"--search={options.search} needs a reference from `train --search={options.search}`, "
        "given to `estimate` as --vtln-dir"
    )
