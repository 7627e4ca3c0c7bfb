"""What a reader finds in a dataset. Each kind of dataset describes itself in these terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from kaldi_vtln.arrays import Array, Rows
from kaldi_vtln.features.extraction import Framing
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.speech.tally import Tally
from kaldi_vtln.speech.utterances import Labels, SpeakerInfo

_KALDI_PITCH_DIMS = 3  # columns that `make_mfcc_pitch.sh` appends
_REMEDY = "describe their front end with `mfcc_config`, `fbank_config` or `plp_config`, and `pitch_dims`"


class Readers(NamedTuple):
    """These functions read one utterance by its key, and give None for what the dataset lacks.

    They raise `BadUtterance` if it must be skipped.
    """

    feats: Callable[[str], Rows | None]  # those of a long utterance may be `LazyRows`
    voiced: Callable[[str], Array | None] | None = None  # a VAD's decisions
    fine: Callable[[str], Rows | None] | None = None  # as in `Utterance`
    audio: Callable[[str], Callable[[], Array] | None] | None = None  # gives what reads the samples


class StoredCmvn(NamedTuple):
    """This describes the statistics for mean and variance normalisation that come with the features."""

    stats: Callable[[str], Array | None] | None = None  # reads those of a speaker
    is_fake: bool = False  # whether they are those of `compute_cmvn_stats.sh --fake`, which change nothing
    fake_dims: tuple[int, ...] = ()  # the columns in which they are fake, if only some
    is_applied: bool = False  # whether the features have been through CMVN already


class Provenance(NamedTuple):
    """A provenance says how a dataset's features and speakers came to be."""

    computed: bool = False  # whether the features were made here, so that their config cannot be wrong
    unsnipped: bool = False  # whether frames reach the ends of the audio, as lhotse's do and Kaldi's do not
    speakers_from: str = ""  # for a corpus as it ships, the value of `--speakers` that finds them again
    extractor: dict[str, Any] | None = None  # for cuts, the config of lhotse's extractor
    columns: Mapping[str, str] = {}  # the roles that `--columns` gave to its tables' columns
    time_unit: str = ""  # the value of `--time-unit`


@dataclass(frozen=True)
class Contents:
    """The contents are a dataset's speakers and the means of reading their utterances, not yet checked."""

    name: str  # for messages
    spk2utt: dict[str, list[str]]
    read: Readers
    cmvn: StoredCmvn = StoredCmvn()
    speakers: Mapping[str, SpeakerInfo] = field(default_factory=dict)
    provenance: Provenance = Provenance()
    faults: Tally = field(default_factory=Tally)  # that the reader has met already
    dim: int = 0  # the columns of the features, if these are part of a dataset that has been checked


class FeatureConfig(NamedTuple):
    """A feature config says what is supposed to have made a dataset's features."""

    front_end: FrontEnd
    name: str  # of whatever says so, for messages
    framing: Framing | None = None
    pitch_dims: int | None = 0  # columns beyond the front end's own; None for Kaldi's 3, if they are there
    remedy: str = _REMEDY  # for an error, if the features turn out to be otherwise

    def with_pitch(self, dim: int) -> FrontEnd:
        """Give the front end of features that have `dim` columns, with any pitch that was appended."""
        own, extra = self.front_end, self.pitch_dims
        if extra is None:
            extra = _KALDI_PITCH_DIMS if dim == own.dim + _KALDI_PITCH_DIMS else 0
        return replace(own, pitch_dims=own.pitch_dims + extra)


class Scope(NamedTuple):
    """A scope says who gets a transform, and from which frames."""

    per_utt: bool = False  # whether each utterance gets its own transform
    max_utts: int = 0  # how many of each speaker's first utterances are used; 0 for all
    is_part: bool = False  # whether this is one job of a split, which alone cannot tell if most is bad
    # Reads an utterance's labels, given its key, its number of frames, and whether those are unsnipped.
    # It may raise `BadUtterance`.
    labels: Callable[[str, int, bool], Labels] | None = None
    before_forking: Callable[[], object] = tuple  # prepares what the workers share; the default does nothing


class DatasetFacts(NamedTuple):
    """These are the facts that a target must know of a dataset in order to suit it."""

    front_end: FrontEnd | None  # None for features that need not be mel-based
    dim: int
    cmvn: StoredCmvn = StoredCmvn()
    computed: bool = False  # as in `Provenance`
    num_speakers: int = 1
