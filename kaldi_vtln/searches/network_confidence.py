"""The most likely warp with a CTC network as the model: the one after which it is surest of what it hears."""

from functools import cache
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.audio.blocks import resampled
from kaldi_vtln.audio.envelope import AudioWarp, Turn
from kaldi_vtln.audio.sound_features import INT16_SCALE
from kaldi_vtln.audio.speed_change import at_warped_speed
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.curves import curve_peaked_at
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.features.utterances import Speaker

WARPS = (1.0, 0.94, 0.88, 0.82)  # for children. Each costs a pass of the network
_UNCERTAINTY = 0.03  # half their spacing
_MOST_SECONDS, _LEAST_SECONDS = 30, 0.1  # of a speaker; of an utterance


class CtcNetwork:
    """A model on Hugging Face or in a folder, such as wav2vec2."""

    def __init__(self, name: str) -> None:
        try:
            import transformers
        except ImportError as error:
            raise VtlnError(
                "`search=confidence` needs transformers; in the clone, run pip install '.[hf]'"
            ) from error
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        try:
            self._model: Any = transformers.AutoModelForCTC.from_pretrained(name)
            self._processor: Any = transformers.AutoProcessor.from_pretrained(name)
        except Exception as error:  # it raises every kind
            cause = str(error).strip().partition("\n")[0]
            raise VtlnError(f"cannot load {name} as a CTC model, such as wav2vec2: {cause}") from error
        self.rate: int = self._processor.feature_extractor.sampling_rate

    def __call__(self, samples: Array) -> tuple[str, Array]:
        """The words, and the log probability of the best token in each frame where that is not the blank."""
        import torch

        with torch.inference_mode():
            logits = self._model(
                **self._processor(samples, sampling_rate=self.rate, return_tensors="pt")
            ).logits
        scores, best = logits[0].log_softmax(-1).max(-1)
        return self._processor.decode(best), scores[best != self._model.config.pad_token_id].numpy()


_loaded = cache(CtcNetwork)


class ConfidenceSearch:
    def __init__(self, estimator: Estimator) -> None:
        self._options, (kind, _, self._name) = estimator.options, estimator.options.recogniser.partition(":")
        if kind != "hf" or not self._name:
            raise VtlnError(
                "`search=confidence` needs a CTC model, as in `recogniser=hf:facebook/wav2vec2-base-960h`"
            )
        if estimator.scoring and estimator.scoring.tuning:
            raise VtlnError(
                "`search=confidence` chooses the warps itself, so it takes no tuning from `evaluate`"
            )

    def __call__(self, speaker: Speaker) -> Array | None:
        network, options = _loaded(self._name), self._options
        warps = [warp for warp in WARPS if options.min_warp <= warp <= options.max_warp]
        sums, counts, room = np.zeros(len(warps)), np.zeros(len(warps)), _MOST_SECONDS * network.rate
        for utterance in speaker.utterances():
            rate, stored = round(utterance.extractor.front_end.sample_rate_hz), utterance.samples()
            blocks = resampled([stored[: _MOST_SECONDS * rate] / INT16_SCALE], rate, network.rate)
            samples = np.concatenate([np.zeros(0), *blocks])[:room, None].astype(np.float32)
            for place, warp in enumerate(warps if len(samples) >= _LEAST_SECONDS * network.rate else ()):
                played = at_warped_speed([samples], network.rate, [Turn(AudioWarp(warp))])
                scores = network(np.concatenate(list(played))[:, 0])[1]
                sums[place], counts[place] = sums[place] + scores.sum(), counts[place] + len(scores)
            if not (room := room - len(samples)):
                break
        if not counts.any():
            return None
        best = warps[int(np.where(counts > 0, sums / counts.clip(1), -np.inf).argmax())]
        return curve_peaked_at(options.grid, best, _UNCERTAINTY, prior=options.warp_prior)
