"""The audio and features of a few of AN4's speakers. A test that reads them takes `shared` or `an4`."""

from functools import cache

import numpy as np
import soundfile
from scipy.signal import resample_poly

from kaldi_vtln import FrontEnd
from kaldi_vtln.features.extraction import Extractor, Framing
from tests.support.constants import SHARED

MFCC, FBANK = FrontEnd.mfcc(use_energy=False), FrontEnd.fbank(num_mel_bins=80)
SPEAKERS = ("fash", "fjam", "fplp", "fvap", "marh", "mjwl")


@cache
def takes(speaker):
    files = sorted((SHARED / "an4/audio" / speaker).iterdir())[:8]
    return [each - each.mean() for each in (soundfile.read(file, dtype="int16")[0] for file in files)]


def features(change=np.asarray, front_end=MFCC):
    extractor = Extractor(front_end, Framing())
    return {key: [extractor.compute(change(each)) for each in takes(key)] for key in SPEAKERS}


def stored_at(rate):
    return lambda samples: resample_poly(resample_poly(samples, rate, 16000).round(), 16000, rate)


TARGETS = ["voice", "filterbank", "reference", "model"]
