"""Cuts of the synthetic speakers. lhotse is imported only by the fixtures, since it may be missing."""

import pytest


@pytest.fixture(scope="module")
def audio(synthetic):
    from lhotse import CutSet, Recording, SupervisionSegment

    cuts = []
    for path in sorted((synthetic / "wav").iterdir()):
        cut = Recording.from_file(path).to_cut()
        cut.supervisions = [
            SupervisionSegment(
                cut.id, cut.id, 0, cut.duration, text="A E", speaker=cut.id[0], gender="Female"
            )
        ]
        cuts.append(cut)
    return CutSet.from_cuts(cuts)


@pytest.fixture(scope="module")
def cuts(audio, tmp_path_factory):
    from lhotse import CutSet, Fbank, NumpyFilesWriter

    from tests.support.cuts import with_features

    with NumpyFilesWriter(tmp_path_factory.mktemp("fbank")) as writer:
        stored = [cut.compute_and_store_features(Fbank(), writer) for cut in audio]
    return CutSet.from_cuts(with_features(cut, recording_id=cut.id) for cut in stored)


@pytest.fixture(scope="module")
def reference(cuts):
    from lhotse import Fbank

    from kaldi_vtln import lhotse as vtln

    return vtln.fit(cuts, Fbank())


@pytest.fixture(scope="module")
def transforms(cuts, reference):
    from kaldi_vtln import lhotse as vtln

    return vtln.estimate(cuts, reference)
