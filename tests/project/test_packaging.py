"""A wheel, built from an sdist, holds all that the checkout runs."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support.constants import ROOT


@pytest.mark.slow
def test_a_wheel_runs_outside_the_checkout(tmp_path, cli):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("kaldi_vtln", "local"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/kaldi_vtln-*.whl"))) as wheel:
        wheel.extractall(site)
    packaged = {path.relative_to(site) for path in site.rglob("*")}
    assert {path.relative_to(source) for path in (source / "kaldi_vtln").rglob("*")} <= packaged

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment, text=True)

    assert run("-c", "import kaldi_vtln; print(kaldi_vtln.__file__)").startswith(str(site))
    table = run("-m", "kaldi_vtln", "demo").splitlines()[:-1]
    assert table == cli("demo", tmp_path / "again").out.splitlines()[:-1]
    run("-m", "kaldi_vtln", "install-local")
    assert sorted(os.listdir(tmp_path / "local/vtln")) == sorted(os.listdir(ROOT / "local"))
