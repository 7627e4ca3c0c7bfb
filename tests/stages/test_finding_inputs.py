"""How the stages choose a feature config, and what they declare as inputs. These need only a shell."""

import shutil
import subprocess

import pytest

from kaldi_vtln.cli.resuming.named_files import paths_in
from tests.support.constants import ROOT
from tests.support.helpers import put

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def printed(commands, vtln_opts=""):
    """Run shell commands that may call the stages' functions, and give their output."""
    script = f'set -euo pipefail; . "$0/features.sh"; . "$0/jobs.sh"; vtln_opts=$1; {commands}'
    command = ["bash", "-c", script, ROOT / "local", vtln_opts]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--config=options", "--fbank-config=inner.conf"),
        ("--method=lilt --config options", "--fbank-config=inner.conf"),
        ("--fbank-config=outer.conf --config=options", "--fbank-config=outer.conf"),
        ("--method=lilt", ""),
    ],
)
def test_a_feature_config_may_be_named_in_a_file_of_options(options, named):
    put({"options": "--fbank-config=inner.conf\n# --mfcc-config=unused.conf\n"})
    assert printed("named_config", options) == named


def test_hires_features_follow_the_recipes_config_until_the_directory_has_its_own():
    def config_of_next_run():
        path = printed('find_hires_config data note; echo "$feature_config"')
        if path != "data/conf/mfcc.conf":
            shutil.copy(path, "data/conf/mfcc.conf")  # as the stage does when it has finished
        return path

    put({"conf/mfcc_hires.conf": "--num-ceps=40", "conf/mfcc.conf": "", "data/conf/notes": ""})
    assert config_of_next_run() == "conf/mfcc_hires.conf"
    put({"conf/mfcc_hires.conf": "--num-ceps=30"})
    assert config_of_next_run() == "conf/mfcc_hires.conf"
    put({"data/conf/mfcc.conf": "--num-ceps=20"})
    assert config_of_next_run() == config_of_next_run() == "data/conf/mfcc.conf"


def test_a_decode_depends_on_its_scoring_and_on_the_model_files_of_its_decoder():
    put({"local/score.sh": "cat $1 | local/filter.pl", "local/filter.pl": "", "exp/tri/final.mdl": ""})
    usual = set(paths_in(printed("read_by_decoder steps/decode.sh exp/tri")))
    assert usual == {"exp/tri/final.mdl", "local/score.sh", "local/filter.pl"}
    assert "exp/tri" in paths_in(printed("read_by_decoder steps/decode_basis_fmllr.sh exp/tri"))
