"""A speech recognition model from the Hugging Face Hub or from a folder.

The recogniser of `evaluate` and the search by confidence both load and run their models here. This needs the
`hf` extra, which is imported only when a model is loaded.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError

_WINDOW_SECONDS = 30  # Whisper's window. Longer audio is heard in parts, by every kind of model
_LEAST_SECONDS = 0.1  # shorter audio is padded to this, since a convolution needs a few frames
_PAUSE_SECONDS = 0.2  # long audio is cut in the quietest stretch of this length; chosen by hand
_PROMPT_TOKENS = 4  # Whisper's start, language, task and "no timestamps", which count against its limit
_USUAL_POSITIONS = 448  # Whisper's limit on tokens, for a decoder whose config gives none
# How the names of a CTC family's other classes end, as in Wav2Vec2ForPreTraining.
_OTHER_TASKS = (
    "Model",
    "ForPreTraining",
    "ForSequenceClassification",
    "ForAudioFrameClassification",
    "ForXVector",
)

# Whisper's tokeniser spends some 4 tokens on a second of English, and 27 on one of Georgian. So a decoder
# that passes the first of these rates is stopped only if it is repeating itself. Both were chosen by hand.
_USUAL_TOKENS_A_SECOND = 15
_MOST_TOKENS_A_SECOND = 80
_FEWEST_REPEATS = 4  # of a phrase, for it to be a loop; chosen by hand
_SHORTEST_LOOP = 15  # tokens that those repeats must cover; chosen by hand


class Hypothesis(NamedTuple):
    """What a model heard, and how sure it was."""

    text: str
    # `(N,)`, one for each token, without CTC's blanks or the repeats of a loop. A transducer gives none.
    log_probabilities: Array


class SpeechModel:
    """A recogniser with CTC, as wav2vec2 has, or with a decoder, as Whisper has.

    It runs on a GPU if there is one, and decodes greedily unless it has an n-gram model.

    Args:
        name: Its name on the Hub, or its folder.
        language: The code that Whisper is told, or whose adapter and alphabet MMS takes. A model of one
            language does not need it.
        with_ngrams: Whether to decode with the n-gram model that a CTC model may ship.

    Attributes:
        rate_hz: The rate of the samples that it takes.
        gives_scores: Whether its hypotheses have log probabilities.
        caveats: Sentences for the user, on anything that it cannot do as they may expect.
    """

    def __init__(self, name: str, language: str = "", *, with_ngrams: bool = False) -> None:
        self._name = name
        self.caveats: list[str] = []
        try:
            self._pipeline = _load_pipeline(name, with_ngrams, self.caveats)
        except Exception as error:  # transformers raises every kind
            cause = str(error).strip().partition("\n")[0]
            raise VtlnError(f"cannot load {name} as a model that recognises speech: {cause}") from error
        self._model, self._tokenizer = self._pipeline.model, self._pipeline.tokenizer
        self.rate_hz: int = self._pipeline.feature_extractor.sampling_rate
        self._has_decoder = self._pipeline.type.startswith("seq2seq")
        self.gives_scores: bool = self._has_decoder or self._pipeline.type.startswith("ctc")
        self._decoder_options = self._options_for(language) if self._has_decoder else {}
        if not self._has_decoder:
            self._load_adapter(language)

    def _options_for(self, language: str) -> dict[str, Any]:
        """Choose the arguments of `generate` that tell a decoder its language."""
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        settings, is_whisper = self._model.generation_config, self._model.config.model_type == "whisper"
        options: dict[str, Any] = {"return_timestamps": False} if is_whisper else {}
        if not language:
            return options
        code = re.split("[-_]", language.lower().strip("<|>"))[0]  # en-GB is en
        code = TO_LANGUAGE_CODE.get(code, code)
        if not getattr(settings, "is_multilingual", True):  # such a Whisper refuses to be told any language
            if code not in ("en", "eng"):
                raise VtlnError(f"{self._name} knows only English, so `language` cannot be {language}")
            return options
        if not (known := getattr(settings, "lang_to_id", None)):
            self.caveats.append(f"{self._name} lists no languages, so it is not told that this is {language}")
            return options
        if f"<|{code}|>" not in known:
            raise self._unknown_language(language, [token.strip("<|>") for token in known])
        return options | {"language": f"<|{code}|>"}

    def _load_adapter(self, language: str) -> None:
        """Give a CTC model the adapter and the alphabet of a language, if it has several, as MMS has."""
        alphabets = getattr(self._tokenizer, "vocab", {})
        if len(alphabets) < 2 or not all(isinstance(each, dict) for each in alphabets.values()):
            return
        if not language:
            default = self._tokenizer.target_lang
            self.caveats.append(f"{self._name} listens for {default}; name any other with `language`")
            return
        if language not in alphabets:
            raise self._unknown_language(language, list(alphabets))
        try:
            self._model.load_adapter(language)
        except (OSError, ValueError) as error:
            raise VtlnError(f"cannot load the adapter of {self._name} for {language}: {error}") from error
        self._tokenizer.set_target_lang(language)

    def _unknown_language(self, language: str, known: list[str]) -> VtlnError:
        """Make the error for a language that the model lacks. It lists the codes that are most like it."""
        start = language.lower()
        nearest = sorted(
            known, key=lambda code: (code[:3] != start[:3], code[:2] != start[:2], code[0] != start[0], code)
        )
        return VtlnError(
            f"{self._name} has no language {language}; give `language` one of its {len(known)} codes, "
            f"such as {', '.join(nearest[:5])}"
        )

    def recognise(self, samples: Array) -> Hypothesis:
        """Recognise mono samples of any length, which are at `rate_hz` and whose full scale is 1.

        Audio that is too long for the model, or that needs more tokens than its decoder can give, is cut in
        two at a pause, and each part is recognised by itself.
        """
        import torch

        if len(samples) <= _WINDOW_SECONDS * self.rate_hz:
            padding = max(round(_LEAST_SECONDS * self.rate_hz) - len(samples), 0)
            padded = np.pad(samples, (0, padding)).astype(np.float32)
            with torch.inference_mode():
                whole = self._generate(padded) if self._has_decoder else self._label_frames(padded)
            if whole:
                return whole
        cut = _pause_near_middle(samples, round(_PAUSE_SECONDS * self.rate_hz))
        first, second = self.recognise(samples[:cut]), self.recognise(samples[cut:])
        scores = np.concatenate([first.log_probabilities, second.log_probabilities])
        return Hypothesis(f"{first.text} {second.text}", scores)

    def _inputs(self, samples: Array) -> dict[str, Any]:
        """Compute the model's inputs, on its device and in the type of its weights."""
        features = self._pipeline.feature_extractor(samples, sampling_rate=self.rate_hz, return_tensors="pt")
        return {
            name: tensor.to(self._model.device, self._model.dtype if tensor.is_floating_point() else None)
            for name, tensor in features.items()
            if name in (self._model.main_input_name, "attention_mask")
        }

    def _label_frames(self, samples: Array) -> Hypothesis:
        """Recognise samples with a model that has no decoder."""
        if not self.gives_scores:  # a transducer, which only its pipeline can run
            return Hypothesis(self._pipeline(samples)["text"], np.zeros(0))
        frames = self._model(**self._inputs(samples)).logits[0].float().log_softmax(-1).cpu().numpy()
        best = frames.argmax(-1)
        if self._pipeline.type == "ctc_with_lm":
            text = self._pipeline.decoder.decode(frames)
        else:
            text = self._tokenizer.decode(best.tolist())
        return Hypothesis(text, frames.max(-1)[best != self._tokenizer.pad_token_id])

    def _generate(self, samples: Array) -> Hypothesis | None:
        """Recognise samples with a decoder, or give None if it ran out of room before the speech ended."""
        from transformers import LogitsProcessorList

        config, seconds = self._model.config, len(samples) / self.rate_hz + 1
        limits = (getattr(config, name, None) for name in ("max_target_positions", "max_position_embeddings"))
        room = next(filter(None, limits), _USUAL_POSITIONS) - _PROMPT_TOKENS
        most = round(_MOST_TOKENS_A_SECOND * seconds)
        watcher = _DecoderWatcher(
            self._model.generation_config.eos_token_id, min(round(_USUAL_TOKENS_A_SECOND * seconds), room - 1)
        )
        tokens = self._model.generate(
            **self._inputs(samples),
            **self._decoder_options,
            num_beams=1,
            do_sample=False,
            max_new_tokens=min(room, most),
            logits_processor=LogitsProcessorList([watcher]),
        )
        if not watcher.has_ended and room < most and len(samples) > 2 * self.rate_hz:
            return None
        text = self._tokenizer.decode(tokens[0].tolist(), skip_special_tokens=True)
        return Hypothesis(text, np.array(watcher.log_probabilities))


class _DecoderWatcher:
    """A logits processor that notes the log probability of each greedy token, and ends a loop.

    Args:
        end: The token that ends a sentence, or a list of those.
        usual_tokens: How many tokens the decoder may give before it is suspected of looping.
    """

    def __init__(self, end: int | list[int], usual_tokens: int) -> None:
        self._ends, self._usual_tokens = [end] if isinstance(end, int) else end, usual_tokens
        self._tokens: list[int] = []
        self.log_probabilities: list[float] = []
        self.has_ended = False

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        if len(self._tokens) >= self._usual_tokens and (repeated := _repeated_tokens(self._tokens)):
            # A decoder is very sure of its repeats, which would make a loop the surest hypothesis.
            del self._tokens[-repeated:], self.log_probabilities[-repeated:]
            only_the_end = scores.new_full(scores.shape, -np.inf)
            only_the_end[:, self._ends[0]] = 0
            self.has_ended = True
            return only_the_end
        best, token = scores[0].float().log_softmax(-1).max(-1)
        self._tokens.append(int(token))
        self.log_probabilities.append(float(best))
        self.has_ended = int(token) in self._ends
        return scores


def _repeated_tokens(tokens: list[int]) -> int:
    """Count the last tokens that only repeat an earlier phrase, or give 0 if they are too few for a loop."""
    for period in range(1, len(tokens) // _FEWEST_REPEATS + 1):
        count = 0
        while count + period < len(tokens) and tokens[-1 - count] == tokens[-1 - count - period]:
            count += 1
        if count + period >= max(_FEWEST_REPEATS * period, _SHORTEST_LOOP):
            return count
    return 0


def _pause_near_middle(samples: Array, width: int) -> int:
    """Find the centre of the quietest `width` samples in the middle third of some audio."""
    start = len(samples) // 3
    energy = np.cumsum(np.square(samples[start : 2 * start], dtype=np.float64))
    return start + int((energy[width:] - energy[:-width]).argmin()) + width // 2


def _load_pipeline(name: str, with_ngrams: bool, caveats: list[str]) -> Any:
    """Load a model with its tokeniser and feature extractor, on the best device. This adds to `caveats`."""
    import torch
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    config = transformers.AutoConfig.from_pretrained(name)
    _check_has_ctc_layer(config)
    # A pipeline looks for an n-gram model only when it loads the feature extractor itself.
    extractor = None if with_ngrams else transformers.AutoFeatureExtractor.from_pretrained(name)
    # A quantised model places itself, and can be neither moved nor cast.
    is_quantised = bool(getattr(config, "quantization_config", None))
    pipeline = transformers.pipeline(
        "automatic-speech-recognition",
        model=name,
        feature_extractor=extractor,
        device=None if is_quantised else _best_device(caveats),
    )
    # Only CUDA is sure to be fast and complete in float16. Transformers 5 keeps the type that was stored.
    if not (is_quantised or (pipeline.device.type == "cuda" and pipeline.model.dtype == torch.float16)):
        pipeline.model.float()
    if with_ngrams and pipeline.type == "ctc":
        settings, _ = transformers.FeatureExtractionMixin.get_feature_extractor_dict(name)
        classes = settings.get("processor_class"), pipeline.tokenizer.init_kwargs.get("processor_class")
        if "Wav2Vec2ProcessorWithLM" in classes:
            caveats.append(f"{name} is decoded without its n-gram model, which needs pyctcdecode and kenlm")
    return pipeline


def _check_has_ctc_layer(config: Any) -> None:
    """Refuse an encoder that was saved for another task, since transformers would add a random CTC layer."""
    from transformers.models.auto.modeling_auto import MODEL_FOR_CTC_MAPPING_NAMES

    if family := MODEL_FOR_CTC_MAPPING_NAMES.get(config.model_type, "").removesuffix("ForCTC"):
        for saved_as in config.architectures or ():
            if saved_as.removeprefix(family) in _OTHER_TASKS:
                raise VtlnError(f"it is a {saved_as}, which has no layer for letters; name a fine-tuned one")


def _best_device(caveats: list[str]) -> str:
    """Choose CUDA, Apple's GPU or the CPU. If there is a GPU that cannot be used, this adds to `caveats`."""
    import multiprocessing

    import torch

    if torch.cuda.is_available():
        try:
            torch.ones(1, device="cuda").sum().item()
        except RuntimeError as error:  # as in a worker that was forked after its parent had used CUDA
            caveats.append(f"the model runs on the CPU, as the GPU failed: {str(error).splitlines()[0]}")
            return "cpu"
        return "cuda"
    is_worker = multiprocessing.parent_process() is not None  # Metal does not survive a fork
    return "mps" if torch.backends.mps.is_available() and not is_worker else "cpu"
