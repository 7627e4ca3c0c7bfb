"""The options of estimation check their own values."""

import numpy as np
import pytest

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.options import Options


@pytest.mark.parametrize(
    "options",
    [{"method": "x"}, {"min_warp": 1.4}, {"max_warp": np.nan}, {"num_bands": 0}, {"num_iters": 1.5}],
)
def test_bad_options_are_named(options):
    with pytest.raises(VtlnError, match=f"`{next(iter(options))}`"):
        Options(**options)
