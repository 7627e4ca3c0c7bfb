"""What a corpus is made from. Each kind of input fills these in."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.extraction import Framing
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.speech.utterances import Labels

_KALDI_PITCH_DIMS = 3
_REMEDY = "describe their front end with `mfcc_config`, `fbank_config` or `plp_config`, and `pitch_dims`"


@dataclass(frozen=True)
class Source:
    """The functions take an utterance's key, or for `stats` a speaker's, and give None for what they lack."""

    name: str
    spk2utt: dict[str, list[str]]
    feats: Callable[[str], Array | None]
    stats: Callable[[str], Array | None] | None = None
    voiced: Callable[[str], Array | None] | None = None
    audio: Callable[[str], Callable[[], Array] | None] | None = None
    normalised_means: bool = True  # False if the stored CMVN statistics are Kaldi's fake ones
    fake_dims: tuple[int, ...] = ()  # the columns in which they are, if only some
    facts: dict[str, dict[str, Any]] = field(default_factory=dict)  # by speaker: "sex" and "age"
    header: dict[str, Any] = field(default_factory=dict)  # more for summary.json
    unsnipped: bool = False  # whether frames reach the ends of the audio, as lhotse's do and Kaldi's do not
    centred: bool = False  # whether the features have been through CMVN already
    unreadable: dict[str, str] = field(default_factory=dict)  # utterances that were left out, and why
    partial: dict[str, str] = field(default_factory=dict)  # recordings that are not whole, and why
    pooled: frozenset[str] = frozenset()  # speakers who seem to be several people
    computed: bool = False  # whether the features were made here, from audio
    highest_hz: dict[str, float] = field(default_factory=dict)  # by speaker: half their recordings' rate
    fine: Callable[[str], Array | None] | None = None  # as in `Utterance`


class FeatureConfig(NamedTuple):
    """What is said to have made the features, and by whom."""

    front_end: FrontEnd
    name: str
    framing: Framing | None = None
    pitch_dims: int | None = 0  # more than the front end's own; None for Kaldi's, if they are there
    remedy: str = _REMEDY

    def with_pitch(self, dim: int) -> FrontEnd:
        """The front end of features with `dim` columns."""
        own, extra = self.front_end, self.pitch_dims
        if extra is None:
            extra = _KALDI_PITCH_DIMS * (dim == own.dim + _KALDI_PITCH_DIMS)
        return replace(own, pitch_dims=own.pitch_dims + extra)


class Scope(NamedTuple):
    """Who gets a transform, and from which frames."""

    per_utt: bool = False
    max_utts: int = 0
    is_part: bool = False  # of a split, so that whether most is bad can be told only from all the parts
    # From a key, its number of frames, and whether those are unsnipped. It may raise `BadUtterance`.
    labels: Callable[[str, int, bool], Labels] | None = None
    before_forking: Callable[[], object] = tuple
