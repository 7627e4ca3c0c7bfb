"""`warp-model`: whose warp it takes, what it copies and records, and what it refuses."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln import VtlnError, warp_model
from kaldi_vtln.cli.main import main
from kaldi_vtln.formats.kaldi.online_model import open_online_model
from tests.support.constants import TRI
from tests.support.helpers import put, snapshot, summary
from tests.support.neural_models import DIM, EXTRACTOR, NETWORK, as_online, as_vosk, run, written_by_hand

CHAIN = NETWORK.parent
WARPS = {"a": 0.74, "b": 0.78, "c": 0.8, "d": 0.84}


def record(directory):
    return json.loads(Path(directory, "vtln_warp.json").read_text())


def listing():
    return sorted(Path().rglob("*"))


@pytest.fixture
def model(in_tmp_path):
    return written_by_hand("model")


@pytest.fixture(scope="module")
def estimated(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("estimated") / "warps"
    assert (
        main(
            ["estimate", "--target=adults", f"--mfcc-config={synthetic}/mfcc.conf", str(synthetic), str(out)]
        )
        == 0
    )
    return out


@pytest.fixture
def plant(estimated, model):
    """Makes `warps/`, with `WARPS` against the model. Its arguments change the head or the entries."""

    def write(head=(), **changes):
        shutil.copytree(estimated, "warps", dirs_exist_ok=True)
        facts = summary("warps") | {"target": "model", "model_checksum": open_online_model(model).checksum}
        facts.pop("voice")
        for key, entry in facts["speakers"].items():
            entry |= {"warp": WARPS[key], "flags": [], "band": [0, 23]} | changes.get(key, {})
        table = "".join(f"{key} {entry['warp']}\n" for key, entry in facts["speakers"].items())
        put({"warps/summary.json": json.dumps(facts | dict(head)), "warps/spk2warp": table})

    return write


def test_a_speakers_warp_is_as_if_it_were_given(plant, cli):
    plant()
    assert "WARNING" not in cli("warp-model", "--vtln-dir=warps", "--speaker=b", "model", "hers").err
    cli("warp-model", "--warp=0.78", "model", "given")
    assert Path("hers/am/final.mdl").read_bytes() == Path("given/am/final.mdl").read_bytes()
    assert (record("hers")["warp"], record("hers")["speakers"]) == (0.78, ["b"])
    assert (
        "one of a, b, c, d"
        in cli("warp-model", "--vtln-dir=warps", "--speaker=e", "model", "x", status=1).err
    )


def test_the_median_leaves_out_those_with_no_warp_and_follows_corrections(plant, cli):
    plant(a={"warp": 1, "flags": ["no_speech"]}, c={"flags": ["several_voices"]})
    log = cli("warp-model", "--vtln-dir=warps", "model", "three").err
    assert "no warp was measured for them: a" in log and "c: seems to be several people" in log
    assert (record("three")["warp"], record("three")["speakers"]) == (0.8, ["b", "c", "d"])
    assert (
        "measured for a" in cli("warp-model", "--vtln-dir=warps", "--speaker=a", "model", "x", status=1).err
    )
    put({"warps/spk2warp": "\ufeffa\t0,6\r\nb 0.78\r\nc 0.8\r\nd 0.84\r\n"})
    assert "far from the warp of a (0.6)" in cli("warp-model", "--vtln-dir=warps", "model", "four").err
    assert record("four")["warp"] == 0.79


def test_a_group_of_known_and_unknown_voices_gets_a_warning_however_near_they_are(plant, cli):
    tuned = {"tuning": {"centre": 0.93, "strength": 1, "known_from": 0.85}}
    plant(tuned, a={"warp": 0.9}, b={"warp": 0.9}, c={"warp": 1}, d={"warp": 1})
    assert "already knows the voice of c, d" in cli("warp-model", "--vtln-dir=warps", "model", "half").err
    plant(tuned, a={"warp": 0.9}, b={"warp": 1}, c={"warp": 1}, d={"warp": 1})
    assert "far from the warp of a (0.9)" in cli("warp-model", "--vtln-dir=warps", "model", "none").err


def test_one_odd_utterance_casts_no_doubt_on_a_speaker(plant, cli):
    entries = {key: {"speaker": "anna"} for key in WARPS}
    plant({"per_utt": True}, **entries | {"a": {"speaker": "anna", "flags": ["unusual_voice"]}})
    assert "WARNING" not in cli("warp-model", "--vtln-dir=warps", "model", "anna").err


def test_each_speaker_counts_once_when_utterances_have_warps(plant):
    plant({"per_utt": True}, **{key: {"speaker": "anna" if key < "d" else "dan"} for key in WARPS})
    assert warp_model("model", "anna", vtln_dir="warps", speaker="anna") == 0.78
    assert warp_model("model", "both", vtln_dir="warps") == 0.81


def test_warps_against_another_target_get_a_warning(estimated, plant, cli):
    log = cli("warp-model", f"--vtln-dir={estimated}", "model", "first").err
    assert "against the built-in voice of adults, not against model" in log and "women" in log
    plant({"model_checksum": "0123456789abcdef"})
    assert "against another model" in cli("warp-model", "--vtln-dir=warps", "model", "second").err


def test_the_channels_above_a_telephones_band_are_neither_moved_nor_read(plant):
    plant(**{key: {"band": [0, 16], "band_hz": [20, 3650]} for key in WARPS})
    warp_model("model", "copy", vtln_dir="warps")
    text = Path("copy/am/final.mdl").read_text().partition("<LinearParams>")[2].partition("]")[0]
    front_end, matrix = (
        open_online_model("model").front_end,
        np.array(text.split()[1:], float).reshape(DIM, DIM),
    )
    change = front_end.to_channels @ matrix @ front_end.from_channels - np.eye(DIM)
    above = front_end.centres_hz > 3650
    assert abs(change[above]).max() < 1e-5 and abs(change[:, above]).max() < 1e-5 and abs(change).max() > 0.5
    assert 3000 < record("copy")["band_hz"][1] <= 3650


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "give either a warp, as in --warp=0.85"),
        (["--warp=0.8", "--vtln-dir=warps"], "give either"),
        (["--warp=0.8", "--speaker=a"], "--speaker is the name of a speaker in --vtln-dir"),
        (["--vtln-dir=warps", "--speaker="], "--speaker is empty"),
        (["--vtln-dir=model"], "has no summary.json"),
        (["--warp=80"], "from 0.5 to 2"),
        (["--warp=0.8", "--method=bli+fmllr"], "invalid choice"),
    ],
)
def test_bad_options(model, cli, options, cause):
    assert cause in cli("warp-model", *options, model, "copy", status=1).err
    assert not Path("copy").exists()


@pytest.mark.parametrize("arguments", [{"warp": "0.8"}, {"warp": np.nan}, {"warp": 0.8, "method": "cox"}])
def test_bad_arguments(model, arguments):
    with pytest.raises(VtlnError):
        warp_model(model, "copy", **arguments)


def test_a_text_model_from_windows_gives_the_same_copy(model):
    warp_model(model, "clean", np.float64(0.8))
    put({path: b"\xef\xbb\xbf" + raw.replace(b"\n", b"\r\n") for path, raw in snapshot(model).items()})
    warp_model(model, "from windows", 0.8)
    assert Path("from windows/am/final.mdl").read_bytes() == Path("clean/am/final.mdl").read_bytes()


def test_the_copy_needs_a_new_or_empty_directory_outside_the_original(model, cli):
    put({"graphs/HCLG.fst": "a graph", "taken/notes": "mine"})
    (model / "graph").symlink_to("../graphs")
    Path("alias").symlink_to(model)
    before = snapshot(".")
    for inside in ("model", "model/am/copy", "alias/copy", "taken/../model", "graphs/copy"):
        assert "never written to" in cli("warp-model", "--warp=0.8", model, inside, status=1).err
    for taken in ("taken", "taken/notes", "."):
        assert "already exists" in cli("warp-model", "--warp=0.8", model, taken, status=1).err
    assert snapshot(".") == before
    Path("empty").mkdir()
    cli("warp-model", "--warp=0.8", model, "empty")
    assert sorted(os.listdir("empty")) == ["am", "conf", "graph", "vtln_warp.json"]


def test_a_failure_while_writing_leaves_nothing(model, cli):
    """The limit on a file's size stands for a full disk."""
    import resource

    put({model / "graph/HCLG.fst": bytes(2**20)})
    before, limits = listing(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**19, limits[1]))
    try:
        with pytest.raises(VtlnError, match="cannot write copy"):
            warp_model(model, "copy", 0.8)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert listing() == before


@pytest.mark.usefixtures("in_neural_recipe")
class TestOnKaldisModels:
    def test_an_experiments_copy_is_complete_and_shares_nothing_with_the_original(self, cli):
        NETWORK.rename(CHAIN / "100.mdl")
        NETWORK.symlink_to("100.mdl")
        os.link(CHAIN / "100.mdl", CHAIN / "90.mdl")
        (CHAIN / "lost").symlink_to("nowhere")
        (CHAIN / "loop").symlink_to("..")
        put(
            {CHAIN / name: "text" for name in ("egs/cegs.1.ark", "decode_test/wer", "graph/HCLG.fst", "tree")}
        )
        before = snapshot("exp")
        log = cli("warp-model", "--warp=0.8", CHAIN, "copy").err
        assert "N.mdl (2), configs, decode_test, egs" in log and "not files: loop, lost" in log
        names = "cmvn_opts conf extractor final.ie.id final.mdl graph tree vtln_warp.json"
        assert sorted(os.listdir("copy")) == names.split() and snapshot("exp") == before
        files = [Path(name) for name in snapshot("copy")]
        assert not [path for path in files if path.is_symlink() or path.stat().st_nlink > 1]
        assert Path("copy/final.ie.id").read_text() != (CHAIN / "final.ie.id").read_text()
        shutil.rmtree("exp")
        shutil.rmtree("conf")
        assert open_online_model("copy").extractor.lda == Path("copy/extractor/final.mat")

    def test_an_online_copy_names_only_its_own_files(self):
        conf = as_online("online", cmvn="") / "conf"
        put({"online/words.txt": "a 1\n", conf / "online.conf.bak": (conf / "online.conf").read_text()})
        added = f"# mine\n--beam=9\n--word_symbol_table={Path('online/words.txt').absolute()}\n"
        put({conf / "online.conf": (conf / "online.conf").read_text() + added})
        text = (conf / "ivector_extractor.conf").read_text()
        put({conf / "ivector_extractor.conf": text + f"--lda-matrix={EXTRACTOR}/final.mat\n"})
        warp_model(Path("online").rename("moved"), "copy", 0.8)
        lines = [line for path in Path("copy/conf").iterdir() for line in path.read_text().splitlines()]
        named = [Path(line.partition("=")[2]) for line in lines if "/" in line]
        assert len(set(named)) == 11 and {"# mine", "--beam=9"} <= set(lines)
        assert all(path.is_file() and path.is_relative_to(Path("copy").resolve()) for path in named)
        with pytest.raises(VtlnError, match="ends a path there"):
            warp_model("moved", "take #2", 0.8)

    def test_a_second_warp_is_refused_whichever_part_was_copied(self, cli):
        original = open_online_model(as_vosk("vosk"))
        warp_model("vosk", "copy", 0.8125, method="lilt")
        copy = open_online_model("copy")
        assert (copy.recorded_warp.warp, copy.recorded_warp.method) == (0.8125, "lilt")
        assert copy.checksum == original.checksum == record("copy")["model_checksum"]
        run("nnet3-am-copy --binary=false --prepare-for-test=true copy/am/final.mdl converted.mdl")
        for model in ("copy", as_vosk("network", "converted.mdl")):
            assert "already has a warp of 0.8125" in cli("warp-model", "--warp=0.9", model, "x", status=1).err
        shutil.copy("vosk/am/final.mdl", "copy/am")
        assert "belongs to a warped copy" in cli("warp-model", "--warp=0.9", "copy", "x", status=1).err

    @pytest.mark.parametrize(
        ("file", "spoil", "cause"),
        [
            ("am/final.mdl", lambda raw: raw[:-900], "truncated"),
            ("am/final.mdl", lambda raw: b"", "truncated"),
            ("am/final.mdl", lambda raw: b"version https://git-lfs", "not a Kaldi acoustic model"),
            ("am/final.mdl", lambda raw: raw[:2] + raw[raw.index(b"<Nnet3>") :], "starts with '<Nnet3>'"),
            ("am/final.mdl", lambda raw: (TRI / "final.mdl").read_bytes(), "is a GMM system"),
            ("am/final.mdl", lambda raw: raw.replace(b"<ComponentName>", b"<Other>", 1), "corrupt"),
            ("am/final.mdl", lambda raw: raw.replace(b"name=input", b"name=sound"), "no input node"),
            ("am/final.mdl", None, "is no Kaldi model"),
            ("ivector/final.ie", lambda raw: raw[:-900], "truncated"),
            ("ivector/final.dubm", lambda raw: raw[:-90], "truncated"),
            ("ivector/final.mat", lambda raw: raw[:-9], "truncated"),
            ("ivector/global_cmvn.stats", None, "has no vosk/ivector/global_cmvn.stats"),
            ("ivector/splice.conf", lambda raw: b"", "splices 9 frames"),
            ("conf/mfcc.conf", lambda raw: raw + b"--vtln-warp=0.9\n", "already warped"),
            ("conf/mfcc.conf", lambda raw: b"", "20 columns, but vosk/conf/mfcc.conf gives 13"),
            ("conf/mfcc.conf", None, "neither mfcc.conf nor fbank.conf"),
        ],
    )
    def test_a_damaged_model_is_refused_and_nothing_is_written(self, cli, file, spoil, cause):
        path = as_vosk("vosk") / file
        if spoil:
            path.write_bytes(spoil(path.read_bytes()))
        else:
            path.unlink()
        before = listing()
        assert cause in cli("warp-model", "--warp=0.8", "vosk", "new/copy", status=1).err
        assert listing() == before

    def test_what_is_near_a_model_but_is_not_one(self, cli):
        as_vosk("unpacked/vosk")
        pdfs = run(f"tree-info {TRI}/tree").split()[1]
        put({"nnet2/config": f"AffineComponent input-dim={DIM} output-dim={pdfs}\n"})
        run(f"nnet-init nnet2/config - | nnet-am-init {TRI}/final.mdl - nnet2/final.mdl")
        for model, cause in {
            "nnet2": "is an nnet2 model",
            "unpacked": "name unpacked/vosk",
            "unpacked/vosk/am": "name the directory above it",
            "unpacked/vosk/am/final.mdl": "name the model's directory",
            "missing": "there is no directory missing",
        }.items():
            assert cause in cli("warp-model", "--warp=0.8", model, "copy", status=1).err
