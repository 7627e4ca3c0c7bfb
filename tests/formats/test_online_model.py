"""Reading a neural model's directory, in each of its layouts."""

import shutil
from pathlib import Path

import pytest

from kaldi_vtln import VtlnError
from kaldi_vtln.formats.kaldi.nnet3 import read_network
from kaldi_vtln.formats.kaldi.online_cmvn import Cmvn
from kaldi_vtln.formats.kaldi.online_model import Layout, is_online_model, open_online_model
from tests.support.constants import TRI
from tests.support.helpers import put
from tests.support.neural_models import DIM, EXTRACTOR, HIRES, NETWORK, as_online, as_vosk, make_network

pytestmark = pytest.mark.usefixtures("in_neural_recipe")
CHAIN = NETWORK.parent


def test_the_published_vosk_model(vosk_model):
    model = open_online_model(vosk_model)
    assert is_online_model(vosk_model) and model.layout is Layout.VOSK
    assert (model.front_end.kind, model.front_end.dim, model.front_end.band_hz) == ("mfcc", 40, (20, 7600))
    assert (model.extractor.left_context, model.extractor.right_context) == (3, 3)
    assert model.extractor.cmvn == Cmvn(vosk_model / "ivector/global_cmvn.stats")
    assert not (model.input_cmvn or model.has_pitch or model.recorded_warp or model.extractor.takes_cmvn)


def test_every_layout_describes_the_same_model():
    directories = [CHAIN, as_online("online"), as_vosk("vosk"), as_vosk("flat", flat=True)]
    models = list(map(open_online_model, directories))
    assert all(map(is_online_model, directories))
    assert [model.layout.value for model in models] == ["experiment", "online", "vosk", "vosk"]
    assert len({(model.checksum, model.front_end, model.input_cmvn) for model in models}) == 1
    for extractor in (model.extractor for model in models):
        assert (extractor.left_context, extractor.right_context, extractor.feature_dim) == (2, 1, DIM)
        assert extractor.ubm.read_bytes() == (EXTRACTOR / "final.dubm").read_bytes()


def test_pitch_and_cmvn_are_read_as_each_decoder_reads_them():
    make_network("pitch/final.mdl", dim=DIM + 3)
    vosk = open_online_model(as_vosk("vosk", "pitch/final.mdl", cmvn=True, pitch=True))
    assert vosk.input_cmvn == Cmvn(Path("vosk/am/global_cmvn.stats")) and not vosk.extractor.takes_cmvn
    options = "\ufeff--cmn_window=700\t# longer\r\n--skip-dims=20:21:22\r\n"
    online = open_online_model(as_online("an online", "pitch/final.mdl", cmvn=options, pitch=True))
    assert (online.input_cmvn.cmn_window, online.input_cmvn.skip_dims) == (700, (20, 21, 22))
    assert online.extractor.takes_cmvn and online.front_end.pitch_dims == vosk.front_end.pitch_dims == 3
    Path("vosk/conf/pitch.conf").unlink()
    with pytest.raises(VtlnError, match=r"23 columns, but .*mfcc.conf gives 20"):
        open_online_model("vosk")


@pytest.mark.parametrize("relative", [False, True])
def test_an_online_directory_is_read_from_elsewhere_and_after_a_move(relative, tmp_path, monkeypatch):
    directory = as_online("exp/online", cmvn="", relative=relative).absolute()
    monkeypatch.chdir(tmp_path)
    assert open_online_model(directory).extractor.lda.samefile(directory / "ivector_extractor/final.mat")
    model = open_online_model(directory.rename("moved"))
    assert model.feature_config == Path("moved/conf/mfcc.conf")
    assert model.extractor.global_stats == Path("moved/ivector_extractor/global_cmvn.stats")
    assert model.input_cmvn.global_stats == Path("moved/global_cmvn.stats")
    Path("moved/conf/splice.conf").unlink()
    with pytest.raises(VtlnError, match=r"--splice-config=.*no such file.*correct that path"):
        open_online_model("moved")


def test_an_experiment_finds_its_extractor_by_its_id():
    decoy = shutil.copytree(EXTRACTOR, "exp/chain/extractor")
    put({f"{decoy}/final.ie.id": "another\n", f"{decoy}/final.ie": "</IvectorExtractor>"})
    assert open_online_model(CHAIN).extractor.lda.samefile(EXTRACTOR / "final.mat")
    (EXTRACTOR / "final.ie.id").unlink()
    assert open_online_model(CHAIN).extractor.lda.samefile(EXTRACTOR / "final.mat")
    (CHAIN / "final.ie.id").unlink()
    with pytest.raises(VtlnError, match=r"link the extractor's directory as .*prepare_online_decoding"):
        open_online_model(CHAIN)
    (CHAIN / "extractor").symlink_to(EXTRACTOR.absolute())
    assert open_online_model(CHAIN).extractor.lda == CHAIN / "extractor/final.mat"


def test_an_experiment_does_not_guess_between_feature_configs():
    assert open_online_model(CHAIN).feature_config.samefile("conf/mfcc_hires.conf")
    put({"conf/mfcc_narrow.conf": HIRES + "--high-freq=3800\n"})
    with pytest.raises(VtlnError, match=r"mfcc_narrow.conf could have made them; copy the right config"):
        open_online_model(CHAIN)
    command = (
        "# ivector-extractor-acc-stats 'ark:apply-cmvn-online scp:data/train/split2/1/feats.scp ark:- |'"
    )
    put({EXTRACTOR / "log/acc.0.1.log": command, "data/train/conf/mfcc.conf": HIRES + "--low-freq=60\n"})
    assert open_online_model(CHAIN).front_end.low_freq_hz == 60
    put({CHAIN / "conf/mfcc.conf": HIRES + "--low-freq=80\n"})
    assert open_online_model(CHAIN).front_end.low_freq_hz == 80


def test_an_experiments_cmvn():
    put({CHAIN / "cmvn_opts": "--norm-vars=true\n"})
    assert open_online_model(CHAIN).input_cmvn == Cmvn(None, norm_vars=True)
    put({CHAIN / "cmvn_opts": "--config conf/online_cmvn.conf\n", CHAIN / "online_cmvn": ""})
    put({"conf/online_cmvn.conf": "--global-frames=50\n"})
    shutil.copy(EXTRACTOR / "global_cmvn.stats", CHAIN)
    assert open_online_model(CHAIN).input_cmvn == Cmvn(CHAIN / "global_cmvn.stats", global_frames=50)


def test_a_network_without_ivectors_has_no_extractor():
    make_network("exp/bare/final.mdl", ivectors=False)
    assert open_online_model("exp/bare").extractor is None


def test_a_gmm_system_is_not_one():
    assert not is_online_model(TRI) and not is_online_model("missing") and not is_online_model("wav.scp")
    with pytest.raises(VtlnError, match="is a GMM system"):
        open_online_model(TRI)


@pytest.mark.parametrize("binary", [True, False])
def test_a_network_that_is_cut_anywhere_is_refused(binary):
    make_network("whole/final.mdl", binary=binary)
    whole = Path("whole/final.mdl").read_bytes().rstrip(b" \n")
    graph = whole.index(b"<Nnet3>")
    for size in [
        *range(0, len(whole), 997),
        *range(graph, graph + 700, 23),
        *range(len(whole) - 60, len(whole)),
    ]:
        Path("cut.mdl").write_bytes(whole[:size])
        with pytest.raises(VtlnError, match=r"cut\.mdl"):
            read_network(Path("cut.mdl"))
