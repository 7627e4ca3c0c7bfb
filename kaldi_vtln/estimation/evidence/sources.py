"""The table of searches."""

from functools import partial

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.evidence.fft import FftSearch
from kaldi_vtln.estimation.evidence.formants import FORMANTS, FormantSearch
from kaldi_vtln.estimation.evidence.hierarchy import HIERARCHY, GmmSelection
from kaldi_vtln.estimation.evidence.network_confidence import ConfidenceSearch
from kaldi_vtln.estimation.evidence.search import Search
from kaldi_vtln.estimation.evidence.vote import Vote
from kaldi_vtln.options import Options

SEARCHES = {
    "ml": Search(),
    "vote": Search(Vote),
    "hierarchical": Search(GmmSelection, model=HIERARCHY),
    "flat": Search(partial(GmmSelection, num_groups=1), model=HIERARCHY),
    "formant": Search(FormantSearch, needs_audio=True, model=FORMANTS),
    "confidence": Search(ConfidenceSearch, needs_audio=True, audio_method="resample", takes_recogniser=True),
}


def search_of(options: Options) -> Search:
    if options.search not in SEARCHES:
        raise VtlnError(f"`search` is one of {', '.join(SEARCHES)}, not {options.search!r}")
    if options.recogniser and not SEARCHES[options.search].takes_recogniser:
        raise VtlnError(
            "`recogniser` goes with `search=confidence`; to tune to any recogniser, run `evaluate`"
        )
    if not options.form.from_audio:
        return SEARCHES[options.search]
    if SEARCHES[options.search].source:
        raise VtlnError(
            f"`method={options.method}` is a search of its own and does not combine with "
            f"`search={options.search}`; that search's warps can still be applied to the audio"
        )
    return Search(FftSearch, needs_audio=True)
