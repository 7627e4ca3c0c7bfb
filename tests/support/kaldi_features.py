"""Kaldi's stored features in several front ends, and ours from the same audio."""

import numpy as np

from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.warp.warp_functions import warped_edges_mel
from tests.support.constants import STORED
from tests.support.helpers import matrices

KALDI_FRONT_ENDS = ["standard", "energy", "htk_compat", "hires", "telephone", "fbank", "plp"]


def kaldi_front_end(name):
    kind = name if name in ("fbank", "plp") else "mfcc"
    return read_feature_conf(STORED / f"front_ends/{name}/{kind}.conf", kind)


def kaldi_feats(name, warp):
    return matrices(STORED / f"front_ends/{name}/warp_{warp:.2f}.ark")


def extract(extractor, samples, warps):
    banks = extractor.filterbanks(warped_edges_mel(extractor.front_end, np.array(warps), function="kaldi"))
    blocks = extractor.frames(samples, seed=0)
    return np.concatenate([extractor.features(extractor.fft_power(f), e, banks) for f, e in blocks], axis=1)
