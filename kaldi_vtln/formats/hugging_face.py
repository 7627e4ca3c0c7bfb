"""Loading a speech recognition model from the Hugging Face Hub or from a folder."""

from typing import Any, NamedTuple


class SpeechModel(NamedTuple):
    """A loaded model, as the search by confidence and the recogniser of `evaluate` both use it."""

    pipeline: Any  # from transformers; it holds the `model`, its `feature_extractor` and its `tokenizer`
    rate_hz: int  # of the samples that it takes
    has_decoder: bool  # as Whisper has; otherwise it uses CTC, as wav2vec2 does


def load_speech_model(name: str, *, device: str | None = None) -> SpeechModel:
    """Load a model by its name on the Hub, or by its folder. With no `device`, transformers chooses one.

    This needs the `hf` extra. Any error is that of transformers, which raises every kind.
    """
    import transformers

    loaded: Any = transformers.pipeline("automatic-speech-recognition", model=name, device=device)
    return SpeechModel(loaded, loaded.feature_extractor.sampling_rate, loaded.model.config.is_encoder_decoder)
