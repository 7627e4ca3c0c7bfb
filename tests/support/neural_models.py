"""Small nnet3 models with random weights and a real i-vector extractor, made by Kaldi's own programs.

`make_recipe` makes a recipe directory. The other functions take that for the current directory.
"""

import hashlib
import re
import shutil
import subprocess
from pathlib import Path

import kaldi_native_io
import numpy as np
from scipy.fft import dct

from tests.support.constants import LANG, TRI, TUPLES_MODEL
from tests.support.helpers import put, transitions

DIM, IVECTOR_DIM = 20, 4
HIRES = f"--use-energy=false\n--num-mel-bins={DIM}\n--num-ceps={DIM}\n--high-freq=-400\n--dither=0\n"
EXTRACTOR = Path("exp/nnet3/extractor")
NETWORK = Path("exp/chain/tdnn/final.mdl")  # starts with `lda`, and takes i-vectors
_IVECTOR = "ReplaceIndex(ivector, t, 0)"


def run(script, cwd=None):
    """Run some of Kaldi's programs, and give what they log."""
    done = subprocess.run(["bash", "-ec", script], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout + done.stderr


def read_matrix(path):
    return np.array(kaldi_native_io.DoubleMatrix.read(str(path)).numpy())


def write_matrix(path, matrix):
    Path(path).write_text("[\n" + "\n".join(" ".join(map(str, row)) for row in matrix) + " ]\n")


def _layer(name, kind, source):
    return f"component name={name} type={kind}\ncomponent-node name={name} component={name} input={source}\n"


def _fixed(name, matrix, source, directory):
    write_matrix(directory / f"{name}.mat", matrix)
    return _layer(name, f"FixedAffineComponent matrix={directory / name}.mat", source)


def _input_layers(start, dim, directory):
    """Give the config of a network's first layers, what the next layer reads, and its dimension."""
    if start == "lda":
        matrix = np.random.default_rng(0).normal(0, 0.01, (3 * dim, 3 * dim + 1))
        return (
            _fixed("lda", matrix, "Append(Offset(input, -1), input, Offset(input, 1))", directory),
            "lda",
            3 * dim,
        )
    if start == "affine":  # which Kaldi's decoders merge with the warp as they load the model
        kind = f"NaturalGradientAffineComponent input-dim={2 * dim} output-dim=30 param-stddev=0.01"
        return (
            _layer("input.affine", kind, "Append(Offset(input, -1), Scale(0.5, input))"),
            "input.affine",
            30,
        )
    if start == "range":
        config = f"dim-range-node name=low-input input-node=input dim-offset=1 dim={dim - 1}\n"
        return config, "Scale(0.1, low-input)", dim - 1
    config, source = "", "input"
    if "idct" in start:
        matrix = np.pad(0.02 * dct(np.eye(dim), norm="ortho"), ((0, 0), (0, 1)))
        config, source = _fixed("idct", matrix, source, directory), "idct"
    if "batchnorm" in start:
        config += _layer("batchnorm0", f"BatchNormComponent dim={dim} target-rms=0.1", source)
        config += _layer("masks", f"SpecAugmentTimeMaskComponent dim={dim}", "batchnorm0")
        source = "masks"
    if "delta" not in start:
        return config, source, dim
    config += f"dim-range-node name={source}_copy input-node={source} dim-offset=0 dim={dim}\n"
    deltas = f"Append(Offset({source}, 0), Sum(Offset(Scale(-1, {source}_copy), -1), Offset({source}, 1)))"
    return config + _layer("delta", f"NoOpComponent dim={2 * dim}", deltas), "Scale(0.1, delta)", 2 * dim


def make_network(path, start="lda", *, dim=DIM, ivectors=True, binary=True):
    """Write an acoustic model for the stored graph. `start` names its first layers, as in "idct+delta"."""
    configs = Path(path).parent / "configs"
    configs.mkdir(parents=True, exist_ok=True)
    layers, source, width = _input_layers(start, dim, configs)
    config = f"input-node name=input dim={dim}\n{layers}"
    if ivectors:
        config = f"input-node name=ivector dim={IVECTOR_DIM}\n{config}"
        source, width = f"Append({source}, {_IVECTOR})", width + IVECTOR_DIM
    pdfs = transitions("tri")[1].max() + 1
    config += _layer("hidden", f"AffineComponent input-dim={width} output-dim=32", source)
    config += _layer("relu", "RectifiedLinearComponent dim=32", "hidden")
    config += _layer("last", f"AffineComponent input-dim=32 output-dim={pdfs} param-stddev=2", "relu")
    (configs / "final.config").write_text(config + "output-node name=output input=last objective=linear\n")
    raw = configs / "ref.raw"
    run(f"nnet3-init --binary=false {configs}/final.config {raw}")
    # A batchnorm with no statistics would make up new ones in each run.
    stats = f"<Count> 100 <StatsMean> [ {'0.5 ' * dim}] <StatsVar> [ {'4 9 ' * (dim // 2)}{'1 ' * (dim % 2)}]"
    raw.write_text(re.sub(r"<Count> 0 <StatsMean>[^<]*<StatsVar>[^]]*]", stats, raw.read_text()))
    run(f"nnet3-am-init --binary={str(binary).lower()} {TRI}/final.mdl {raw} {path}")


def make_recipe(vowels, root):
    """Make a recipe with the women's features in `feats.ark`, and `EXTRACTOR` and `NETWORK` for them."""
    extractor = root / EXTRACTOR
    entries = [line.split() for line in (vowels / "data/female/wav.scp").read_text().splitlines()]
    put(
        {
            root / "conf/mfcc.conf": "--use-energy=false\n",
            root / "conf/mfcc_hires.conf": HIRES,
            root / "conf/online_cmvn.conf": "# the defaults\n",
            root / "all.scp": "".join(f"{key} {vowels / file}\n" for key, file in entries),
            root / "wav.scp": "".join(f"{key} {vowels / file}\n" for key, file in entries[:2]),
            root / "spk2utt": f"fann {entries[0][0]} {entries[1][0]}\n",
            extractor / "online_cmvn.conf": "# the defaults\n",
            extractor / "splice_opts": "--left-context=2 --right-context=1\n",
        }
    )
    script = f"""
        compute-mfcc-feats --config=conf/mfcc_hires.conf scp:all.scp ark:all.ark
        subset-feats --n=2 ark:all.ark ark:feats.ark
        compute-cmvn-stats --binary=false ark:all.ark {EXTRACTOR}/global_cmvn.stats
        apply-cmvn-online {EXTRACTOR}/global_cmvn.stats ark:all.ark ark:- |
          splice-feats --left-context=2 --right-context=1 ark:- ark:spliced.ark
        est-pca --dim=10 --normalize-mean=true --normalize-variance=true ark:spliced.ark {EXTRACTOR}/final.mat
        transform-feats {EXTRACTOR}/final.mat ark:spliced.ark ark:- |
          gmm-global-init-from-feats --num-gauss=8 --num-iters=4 ark:- {EXTRACTOR}/final.dubm
        gmm-global-to-fgmm {EXTRACTOR}/final.dubm - |
          ivector-extractor-init --ivector-dim={IVECTOR_DIM} --use-weights=false - {EXTRACTOR}/final.ie
        rm all.ark spliced.ark
    """
    run(script, cwd=root)
    make_network(root / NETWORK)
    identity = hashlib.md5((extractor / "final.ie").read_bytes()).hexdigest() + "\n"
    put({extractor / "final.ie.id": identity, root / NETWORK.with_name("final.ie.id"): identity})
    put({root / NETWORK.with_name("cmvn_opts"): "--norm-means=false --norm-vars=false\n"})
    return root


def stats_with_pitch(pitch_dims):
    """Give the extractor's global statistics, with more columns of mean 0.1 and variance 1."""
    stats = read_matrix(EXTRACTOR / "global_cmvn.stats")
    added = stats[0, -1] * np.array([[0.1], [1.01]]).repeat(pitch_dims, 1)
    return np.hstack([stats[:, :-1], added, stats[:, -1:]])


def as_vosk(directory, network=NETWORK, *, flat=False, cmvn=False, pitch=False):
    """Lay a network out as a Vosk model that Vosk can run, in the present layout or the older, flat one."""
    directory = Path(directory)
    am, conf, graph = (directory if flat else directory / name for name in ("am", "conf", "graph"))
    splice = "--left-context=2\n--right-context=1\n"
    put({conf / "mfcc.conf": HIRES, directory / "ivector/splice.conf": splice})
    put({am / "final.mdl": Path(network).read_bytes(), graph / "words.txt": (LANG / "words.txt").read_text()})
    shutil.copy(TRI / "graph/HCLG.fst", graph)
    for name in ("final.mat", "final.dubm", "final.ie", "global_cmvn.stats", "online_cmvn.conf"):
        shutil.copy(EXTRACTOR / name, directory / "ivector")
    if not flat:
        put({conf / "model.conf": "--acoustic-scale=1.0\n--endpoint.silence-phones=1\n"})
    if cmvn:
        write_matrix(am / "global_cmvn.stats", stats_with_pitch(3 if pitch else 0))
    if pitch:
        put({conf / "pitch.conf": "--delta-pitch-noise-stddev=0\n"})
    return directory


def extractor_conf(extractor, splice, *, takes_cmvn=False):
    """Give the text of Kaldi's config for the extractor in a directory."""
    return (
        f"--splice-config={splice}\n--cmvn-config={extractor}/online_cmvn.conf\n"
        f"--lda-matrix={extractor}/final.mat\n--global-cmvn-stats={extractor}/global_cmvn.stats\n"
        f"--diag-ubm={extractor}/final.dubm\n--ivector-extractor={extractor}/final.ie\n"
        f"--max-count=100\n--online-cmvn-iextractor={str(takes_cmvn).lower()}\n"
    )


def as_online(directory, network=NETWORK, *, cmvn=None, pitch=False, relative=False):
    """Lay a network out for Kaldi's online decoder. `cmvn` is the text of the config for its input's CMVN."""
    directory = Path(directory)
    named = directory if relative else directory.absolute()
    shutil.copytree(EXTRACTOR, directory / "ivector_extractor", ignore=shutil.ignore_patterns("*.id"))
    online = f"--feature-type=mfcc\n--mfcc-config={named}/conf/mfcc.conf\n--endpoint.silence-phones=1\n"
    online += f"--ivector-extraction-config={named}/conf/ivector_extractor.conf\n"
    if cmvn is not None:
        online += (
            f"--cmvn-config={named}/conf/online_cmvn.conf\n--global-cmvn-stats={named}/global_cmvn.stats\n"
        )
        put(
            {
                directory / "conf/online_cmvn.conf": cmvn,
                directory / "ivector_extractor/online_cmvn.conf": cmvn,
            }
        )
        write_matrix(directory / "global_cmvn.stats", stats_with_pitch(3 if pitch else 0))
    if pitch:
        online += f"--add-pitch=true\n--online-pitch-config={named}/conf/online_pitch.conf\n"
        put({directory / "conf/online_pitch.conf": "--delta-pitch-noise-stddev=0\n"})
    own = extractor_conf(named / "ivector_extractor", named / "conf/splice.conf", takes_cmvn=cmvn is not None)
    put(
        {
            directory / "final.mdl": Path(network).read_bytes(),
            directory / "conf/online.conf": online,
            directory / "conf/ivector_extractor.conf": own,
            directory / "conf/mfcc.conf": HIRES,
            directory / "conf/splice.conf": "--left-context=2\n--right-context=1\n",
        }
    )
    return directory


def written_by_hand(directory):
    """Write a Vosk model of one layer and no graph, as text, for tests that have none of Kaldi's programs."""
    network = (
        f"<Nnet3> \ninput-node name=input dim={DIM}\ncomponent-node name=same component=same input=input\n"
        f"output-node name=output input=same\n\n<NumComponents> 1 \n<ComponentName> same <NoOpComponent> "
        f"<Dim> {DIM} <BackpropScale> 1 </NoOpComponent> \n"
        "</Nnet3> <LeftContext> 0 <RightContext> 0 <Priors> [ ]\n"
    )
    files = {"am/final.mdl": TUPLES_MODEL.partition("<DIMENSION>")[0] + network, "conf/mfcc.conf": HIRES}
    put({Path(directory, name): text for name, text in files.items()})
    return Path(directory)
