"""Paths, planted speakers and small models that tests in several folders use."""

import os
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "tests/data"
STORED = DATA / "kaldi"
SHARED = Path(os.environ.get("KALDI_VTLN_SHARED", ROOT.parent / "shared"))

PROGRAM = [sys.executable, "-m", "kaldi_vtln"]
TARGET = "--vtln-dir=reference"  # which the fixture `takes` makes
SMALL_PASS = ("--ali-dir=exp/ali", "--lang=lang")  # in the fixture `recipe`

# The speakers of the fixture `synthetic`, and their warps against their own average.
TRACTS_CM = {"a": 14.5, "b": 15.5, "c": 16.5, "d": 17.5}
PLANTED = np.array(list(TRACTS_CM.values())) / np.mean(list(TRACTS_CM.values()))

TRI, LANG = STORED / "exp/tri", STORED / "data/lang"
MODEL = ("--target=model", f"--model-dir={TRI}", f"--lang={LANG}")

GMM = "<DiagGMM> <WEIGHTS> [ 1 ] <MEANS_INVVARS> [ 2 4 ] <INV_VARS> [ 2 2 ] </DiagGMM>\n"
TUPLES_MODEL = f"""<TransitionModel> <Topology> <TopologyEntry> <ForPhones> 1 2 </ForPhones>
<State> 0 <ForwardPdfClass> 0 <SelfLoopPdfClass> 1 <Transition> 0 0.5 <Transition> 1 0.5 </State>
<State> 1 </State> </TopologyEntry> </Topology>
<Tuples> 2 1 0 0 1 2 0 2 1 </Tuples> <LogProbs> [ 0 -0.7 -0.7 -0.7 -0.7 ] </LogProbs> </TransitionModel>
<DIMENSION> 2 <NUMPDFS> 3 {GMM * 3}"""
