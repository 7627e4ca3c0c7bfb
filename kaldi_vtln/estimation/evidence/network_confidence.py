"""The search that plays speech at several speeds, and takes the one that a neural recogniser is surest of."""

from functools import cache

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.curves import curve_peaked_at
from kaldi_vtln.features.resampling import resampled
from kaldi_vtln.features.samples import INT16_SCALE
from kaldi_vtln.formats.hugging_face import load_speech_model
from kaldi_vtln.speech.analysis import AnalysedSpeech
from kaldi_vtln.targets.target import TargetView
from kaldi_vtln.warp.envelope import AudioWarp, Turn
from kaldi_vtln.warp.speed_change import at_warped_speed

# The warps that are tried. They only lower voices, as children need, and each costs a pass of the network. No
# tuning is recorded; benchmarks/confidence.py measures them on speechocean762's children.
WARPS = (1.0, 0.94, 0.88, 0.82)
_UNCERTAINTY = 0.03  # in warp: half their spacing

_MOST_TOKENS = 30  # tokens that a decoder may give for an utterance; this also ends its loops
_MOST_SECONDS = 30  # of a speaker's audio are played
_LEAST_SECONDS = 0.1  # a shorter utterance is skipped


class Network:
    """A recogniser from Hugging Face or a folder, with CTC as in wav2vec2 or a decoder as in Whisper."""

    def __init__(self, name: str, language: str = "") -> None:
        try:
            import transformers
        except ImportError as error:
            raise VtlnError(
                "`search=confidence` needs transformers; in the clone, run pip install '.[hf]'"
            ) from error
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        try:
            pipeline, self.rate, self._decodes = load_speech_model(name, device="cpu")
        except Exception as error:  # it raises every kind
            cause = str(error).strip().partition("\n")[0]
            raise VtlnError(f"cannot load {name} as a model that recognises speech: {cause}") from error
        self._model, self._tokenizer = pipeline.model, pipeline.tokenizer
        self._feature_extractor = pipeline.feature_extractor
        self._options = {"max_new_tokens": _MOST_TOKENS} | ({"language": language} if language else {})

    def __call__(self, samples: Array) -> tuple[str, Array]:
        """Recognise samples at `rate`, and give the words and each token's log probability.

        CTC's blanks are left out.
        """
        import torch

        inputs = self._feature_extractor(samples, sampling_rate=self.rate, return_tensors="pt")
        with torch.inference_mode():
            if not self._decodes:
                scores, best = self._model(**inputs).logits[0].log_softmax(-1).max(-1)
                return self._tokenizer.decode(best), scores[best != self._model.config.pad_token_id].numpy()
            try:
                found = self._model.generate(
                    **inputs, **self._options, return_dict_in_generate=True, output_scores=True
                )
            except ValueError as error:
                raise VtlnError(f"the model cannot decode; check `language`: {str(error)[:200]}") from error
            scores = torch.cat(found["scores"]).log_softmax(-1).max(-1).values
        return self._tokenizer.decode(found["sequences"][0], skip_special_tokens=True), scores.numpy()


_loaded = cache(Network)


class ConfidenceSearch:
    """The search that picks the one of `WARPS` at which the tokens' mean log probability is highest."""

    def __init__(self, view: TargetView) -> None:
        self._options = view.target.options
        kind, _, self._name = self._options.recogniser.partition(":")
        if kind != "hf" or not self._name:
            raise VtlnError(
                "`search=confidence` needs a model, as in `recogniser=hf:facebook/wav2vec2-base-960h`"
            )
        if view.target.tuning:
            raise VtlnError(
                "`search=confidence` chooses the warps itself, so it takes no tuning from `evaluate`, "
                "and no neural model as its target"
            )

    def __call__(self, speech: AnalysedSpeech) -> Array | None:
        network, options = _loaded(self._name, self._options.language), self._options
        warps = [warp for warp in WARPS if options.min_warp <= warp <= options.max_warp]
        sums, counts, room = np.zeros(len(warps)), np.zeros(len(warps)), _MOST_SECONDS * network.rate
        for utterance in speech.speaker.utterances():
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
