"""Cuts whose audio is played at another speed."""

import numpy as np
import pytest

from kaldi_vtln import VtlnError, warp_audio


def test_a_cut_loads_the_part_that_its_supervision_names(lhotse, talk):
    from kaldi_vtln import lhotse as vtln

    cut = lhotse.Recording.from_file("in/talk.wav").to_cut()
    cut.supervisions = [lhotse.SupervisionSegment("a", "talk", 4, 2)]
    new = vtln.warp_audio(cut, 0.8, audio_method="resample")
    new = lhotse.MonoCut.from_dict(new.to_dict())
    expected = warp_audio(cut.load_audio(), 16000, 0.8, audio_method="resample")
    np.testing.assert_allclose(new.load_audio(), expected, atol=1e-5)
    (part,) = new.trim_to_supervisions()
    np.testing.assert_allclose(part.load_audio()[:, 99:-99], expected[:, 80099:119901], atol=1e-4)
    with pytest.raises(VtlnError, match="mixed or padded"):
        vtln.warp_audio(cut.pad(60), 0.8, audio_method="resample")
