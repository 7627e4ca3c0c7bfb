"""A warp that is estimated while the speaker talks."""

from typing import Any

from numpy.typing import ArrayLike

from kaldi_vtln.api.array_corpus import checked_feats, checked_voiced
from kaldi_vtln.api.normaliser import towards_reference
from kaldi_vtln.api.reference import Reference, check_reference
from kaldi_vtln.api.results import Settings
from kaldi_vtln.api.towards import check_no_audio_needed
from kaldi_vtln.api.transforms import Transform
from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.online import OnlineEstimator
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.features.utterances import fault_in

_FEWEST_WINDOW_FRAMES = 100


class StreamingEstimator:
    """Takes one speaker's features in chunks of any size. Until there is speech, the warp is 1.

    The estimate is renewed every `update_frames`, from the latest `window_frames` and a sample of all the
    earlier speech. `options` are those of `Reference.estimate`; the search is always "ml".
    """

    def __init__(
        self, reference: Reference, *, update_frames: int = 25, window_frames: int = 1000, **options: Any
    ) -> None:
        check_reference(reference)
        if not isinstance(window_frames, int) or window_frames < _FEWEST_WINDOW_FRAMES:
            raise VtlnError(f"window_frames must be {_FEWEST_WINDOW_FRAMES} or more, not {window_frames!r}")
        if not isinstance(update_frames, int) or not 1 <= update_frames <= window_frames:
            raise VtlnError(f"update_frames must be from 1 to window_frames, not {update_frames!r}")
        chosen = reference.options(**{"search": Options.search, **options})
        check_no_audio_needed(chosen)
        for name in ("search", "cox_features"):
            if (value := getattr(chosen, name)) != getattr(Options, name):
                raise VtlnError(f"{name}={value!r} needs all of the speech at once; a stream takes 'ml'")
        if chosen.form.full:
            raise VtlnError(
                f"method={chosen.method!r} needs all the speech at once; a stream takes {chosen.form.plain!r}"
            )
        self.front_end, self._normaliser = reference.front_end, towards_reference(reference.model, chosen)
        self._settings = Settings(self._normaliser.header())
        self._stream = OnlineEstimator(reference.model, chosen, window_frames, update_frames)
        self._current: Transform | None = None

    def accept(self, chunk: ArrayLike, voiced: ArrayLike | None = None) -> None:
        """The next frames `(T, D)`, before any mean normalisation, and any VAD's decisions `(T,)`.

        A chunk that is refused leaves the estimator as it was.
        """
        feats = checked_feats(chunk, self.front_end.dim, "the chunk")
        decisions = None if voiced is None else checked_voiced(voiced, len(feats))
        if len(feats) and (fault := fault_in(feats)):
            raise VtlnError(f"the chunk cannot be used: {fault}")
        if self._stream.accept(feats, decisions):
            self._current = None

    def flush(self) -> None:
        """Take in the frames that are waiting for the next update, as at the end of an utterance."""
        self._stream.flush()
        self._current = None

    @property
    def current(self) -> Transform:
        """As of the last update. Its `mean` is the running mean. Later chunks do not change it."""
        if self._current is None:
            (result,) = self._normaliser.results(self._stream.estimates(), with_trans=False)
            self._current = Transform.of(result, self._settings)
        return self._current

    @property
    def warp(self) -> float:
        return self.current.warp

    def transform(self, feats: ArrayLike, *, subtract_mean: bool = False) -> Array:
        return self.current.transform(feats, subtract_mean=subtract_mean)
