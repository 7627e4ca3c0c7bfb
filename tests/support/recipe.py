"""A Kaldi recipe directory in which the stages run."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import kaldi_native_io
import numpy as np

from tests.support.constants import ROOT
from tests.support.helpers import rows


class Recipe:
    """A copy of egs/an4/s5 in which to run shell commands."""

    def __init__(self, root, kaldi_root):
        self.dir = root / "s5"
        ignore = shutil.ignore_patterns("corpus", "data", "exp", "steps", "utils")
        shutil.copytree(ROOT / "egs/an4/s5", self.dir, ignore=ignore)
        for name in ("steps", "utils"):
            (self.dir / name).symlink_to(kaldi_root / "egs/wsj/s5" / name)
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self.env = os.environ | {"KALDI_ROOT": str(kaldi_root), "PATH": path}
        (self.dir / "conf/score.conf").write_text("min_lmwt=15\nmax_lmwt=15\nword_ins_penalty=0.0\n")

    def attempt(self, script):
        command = ["bash", "-c", f". ./path.sh; set -eo pipefail; {script}"]
        return subprocess.run(command, cwd=self.dir, env=self.env, capture_output=True, text=True)

    def run(self, script):
        result = self.attempt(script)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def error_of(self, script):
        result = self.attempt(script)
        assert result.returncode == 1, result.stdout + result.stderr
        return result.stderr

    def make_lang(self):
        """data/lang and `lexicon` for the synthetic speakers. Each word is one phone."""
        self.run("""
            cut -d ' ' -f 2- data/male/text | tr ' ' '\\n' | sort -u |
              awk '{ print $1, toupper($1) }' > lexicon
            mkdir dict
            echo SIL | tee dict/silence_phones.txt > dict/optional_silence.txt
            cut -d ' ' -f 2- lexicon | grep -vx SIL | sort -u > dict/nonsilence_phones.txt
            echo '<UNK> SIL' | cat - lexicon > dict/lexicon.txt
            utils/prepare_lang.sh --position-dependent-phones false dict '<UNK>' lang_tmp data/lang
        """)

    def matrices(self, path):
        with kaldi_native_io.SequentialFloatMatrixReader(f"ark:{self.dir / path}") as reader:
            return {key: np.array(value) for key, value in reader}

    def result(self, *directories):
        """Their files, but for logs, splits and what the stages keep for themselves in hidden ones."""
        return {
            str(name): path.read_bytes()
            for directory in directories
            for path in (self.dir / directory).rglob("*")
            for name in [path.relative_to(self.dir)]
            if path.is_file() and not any(re.fullmatch(r"log|split\d+|\..*", part) for part in name.parts)
        }

    def warps(self, directory, name="spk2warp"):
        return {speaker: float(warp) for speaker, (warp,) in rows(self.dir / directory / name).items()}

    def wer(self, directory):
        return float((self.dir / directory / "scoring_kaldi/best_wer").read_text().split()[1])
