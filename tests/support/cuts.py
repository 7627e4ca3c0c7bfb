"""Small helpers for tests of cuts. Import this only after lhotse has been found."""

import lhotse
import numpy as np
import pytest
from lhotse.utils import fastcopy


def through_file(cuts, path):
    cuts.to_file(path / "cuts.jsonl.gz")
    return lhotse.load_manifest_lazy(path / "cuts.jsonl.gz")


def expected(cut, transforms):
    return transforms[cut.supervisions[0].speaker].transform(cut.load_features())


def near(values, tolerance=2e-3):
    return pytest.approx(values, abs=tolerance)


def same(first, second, tolerance=2e-3):
    return first.shape == second.shape and np.abs(np.asarray(first) - np.asarray(second)).max() < tolerance


def with_features(cut, **changes):
    return fastcopy(cut, features=fastcopy(cut.features, **changes))
