"""Signs that features are not what their config says."""

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.pipeline import Moments, cmvn_stats

_LEAST_FRAMES = 50
_LEAST_CEPSTRUM = 0.25  # a standard deviation before the lifter; that of steady noise is twice this
_MOST_CEPSTRUM = 5.0  # speech has about 1
_NEIGHBOURS, _NEIGHBOURS_CHANGING = 0.7, 0.5  # mel channels of speech correlate well above these


def _correlations(feats: Array) -> Array:
    centred = feats - feats.mean(0, dtype=float)
    centred /= np.sqrt(np.square(centred).sum(0)) + 1e-9
    return centred.T @ centred


def like_channels(utterances: list[Array]) -> bool | None:
    """Whether the columns are filterbank channels; None if it is not plain either way.

    Noise, or a beep, can make neighbouring cepstra rise and fall together. Only channels all follow the
    level, from frame to frame as well, and by about as much.
    """
    feats = np.concatenate([each[:2000] for each in utterances])
    spreads = feats.std(0)
    if len(feats) < _LEAST_FRAMES or feats.shape[1] < 8 or spreads.min() < 1e-3:
        return None
    whole, changing = _correlations(feats), _correlations(np.diff(feats, axis=0))
    neighbours = np.median(np.diag(whole, 1))
    if neighbours < _NEIGHBOURS / 4:
        return False
    together = neighbours > _NEIGHBOURS and np.median(np.diag(changing, 1)) > _NEIGHBOURS_CHANGING
    return True if together and whole.mean(0).min() > 0.3 and spreads.max() < 3 * spreads.min() else None


def _is_standardised(moments: Moments, front_end: FrontEnd) -> bool:
    mean, deviations = (each[front_end.spectral] for each in (moments.mean, np.sqrt(moments.variance)))
    return bool(0.6 < deviations.min() <= deviations.max() < 1.4 and np.abs(mean).max() < 1)


def _cepstral_size(moments: Moments, front_end: FrontEnd) -> float:
    """A usual cepstrum's standard deviation, in units of log channels."""
    spectral = front_end.spectral
    return float(
        np.median(
            np.sqrt(moments.variance[spectral]) / np.linalg.norm(front_end.from_channels[spectral], axis=1)
        )
    )


def other_kind(utterances: list[Array], front_end: FrontEnd) -> str | None:
    """What features of the front end's width plainly are, if they are not of its kind."""
    channels = like_channels([feats[:, front_end.spectral] for feats in utterances])
    if not front_end.is_cepstral:
        return "mfcc" if channels is False else None
    stats = cmvn_stats(np.concatenate([feats[:2000] for feats in utterances]))
    moments = Moments.from_stats(stats)
    size = _cepstral_size(moments, front_end)
    if channels or stats[0, -1] < _LEAST_FRAMES or size < 1e-3:
        return "fbank" if channels else None
    if front_end.kind == "plp":
        return "mfcc" if size > _MOST_CEPSTRUM else None
    return "plp" if size < _LEAST_CEPSTRUM / 2 and not _is_standardised(moments, front_end) else None


def likely_cause(moments: Moments, front_end: FrontEnd) -> str:
    """Why features with these moments, averaged over speakers, would fit no model of that front end."""
    if _is_standardised(moments, front_end):
        return (
            "every column has a mean near 0 and a variance near 1, so they have probably been through "
            "variance normalisation (CMVN); give the features as they were before it"
        )
    if front_end.kind == "plp" and _cepstral_size(moments, front_end) > _MOST_CEPSTRUM:
        return "the cepstra are far too large for such PLP, so they are probably MFCCs"
    if front_end.kind == "mfcc" and _cepstral_size(moments, front_end) < _LEAST_CEPSTRUM:
        return "the cepstra are far too small for such MFCCs, so they are probably PLP, or have no lifter"
    return "they may not be speech, or have another sample rate or front end than the config says"
