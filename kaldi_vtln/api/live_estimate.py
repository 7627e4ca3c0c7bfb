"""Estimating a warp from audio as it arrives, and deciding when the estimate is good enough to apply."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldi_vtln.api.sample_arrays import choice_for_audio
from kaldi_vtln.api.towards import Towards
from kaldi_vtln.api.transforms import Transform
from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.checks import UNMEASURED, Flag
from kaldi_vtln.estimation.evidence.sources import changed_defaults
from kaldi_vtln.estimation.online import WINDOW_FRAMES, OnlineEstimator, check_for_stream
from kaldi_vtln.features.live_features import LiveFeatures
from kaldi_vtln.targets.resolve import resolve_target

# These two were chosen for their cost, so that one core carries 20 streams at 48 kHz from their start.
_UPDATE_FRAMES = 50  # at the usual shift, between two searches for speech
_GROWTH = 0.25  # the share by which the speech must grow before the warp is estimated again

# These were set on a third of the training speakers of AN4 and speechocean762, and on ESC-10's first four
# folds. The start of a noise often passes for a word, but nearly always with an uncertainty of 0.08 or more.
_MOST_UNCERTAINTY = 0.07  # in warp, of an estimate that is applied
_MOST_UNCERTAINTY_WARM = 0.02  # in warp, of one that replaces a warm start
_DISAGREEMENT = 3.0  # uncertainties by which an estimate must differ from a warm start to replace it sooner
_ENOUGH_SECONDS = 5.0  # of speech, after which even an uncertain estimate is applied


class LiveEstimate:
    """This follows one speaker's warp from their samples, as `estimate_warp` would find it from them all.

    Args:
        rate: The sample rate, in Hz.
        channels: How many the audio has.
        target: As `estimate_warp` takes it.
        options: The caller's changes to the target's options.

    Attributes:
        current: The `Transform` as of the last estimate.
    """

    def __init__(
        self, rate: int, channels: int, target: str | Path | Towards, options: Mapping[str, Any]
    ) -> None:
        choice, extractor, facts = choice_for_audio(target)
        chosen = changed_defaults(choice.options.warp_only(), options)
        check_for_stream(chosen)
        window, update = map(extractor.front_end.in_frames, (WINDOW_FRAMES, _UPDATE_FRAMES))
        self._online = OnlineEstimator(
            resolve_target(choice, facts, chosen), window, update, growth=_GROWTH, audio_rate=rate
        )
        self._features = LiveFeatures(extractor, rate, channels)
        self._settings = self._online.estimator.settings()
        self.current = self._transform()

    @property
    def samples_due(self) -> int:
        """The number of samples before which the estimate cannot change."""
        return self._features.samples_due

    def accept(self, samples: Array) -> None:
        """Take samples `(N, channels)`, on at least the scale of 16-bit integers."""
        for frames in self._features.accept(samples):
            before = self._online.estimated_on
            if self._online.accept(frames, None) and (self._online.estimated_on != before).any():
                self.current = self._transform()

    def flush(self) -> None:
        """Take in the samples that are waiting for the next update, as at the end of an utterance."""
        for frames in self._features.finish():
            self._online.accept(frames, None)
        self._online.flush()
        self.current = self._transform()

    def is_ready(self, initial: float | None) -> bool:
        """Tell whether the estimate is better than a warm start's warp or, with none, than no warp."""
        found = self.current
        if any(flag.value in found.flags for flag in UNMEASURED):
            return False
        if (found.used_seconds or 0.0) >= _ENOUGH_SECONDS:
            return True
        if found.uncertainty > _MOST_UNCERTAINTY or Flag.UNUSUAL_VOICE.value in found.flags:
            return False
        if initial is None or found.uncertainty <= _MOST_UNCERTAINTY_WARM:
            return True
        return abs(found.warp - initial) > _DISAGREEMENT * found.uncertainty

    def _transform(self) -> Transform:
        return Transform.of(self._online.result(), self._settings)
