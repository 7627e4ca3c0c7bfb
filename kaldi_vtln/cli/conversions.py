"""The commands that need no features and no audio: `make-lvtln`, `warp-to-trans` and `adapt-model`."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import affine
from kaldi_vtln.atomic import new_file
from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.datasets.output_dir.reader import OutputDir
from kaldi_vtln.datasets.request import FrontEndOptions
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.pipeline import Moments, Pipeline
from kaldi_vtln.formats.kaldi.lvtln import LinearVtln, write_lvtln
from kaldi_vtln.formats.kaldi.models import read_model, write_model
from kaldi_vtln.formats.kaldi.records import read_matrix, read_scalar
from kaldi_vtln.formats.kaldi.tables import read_in_order, read_token_lists
from kaldi_vtln.formats.kaldi.writers import open_writer
from kaldi_vtln.options import Options
from kaldi_vtln.progress import counted, log
from kaldi_vtln.targets.kaldi_system import System, silence_phones
from kaldi_vtln.targets.spaces import Candidates, warp_candidates
from kaldi_vtln.warp.methods import PLAIN_METHODS

# The default spacing of the warps in final.lvtln. Kaldi does not refine between its classes, so they must be
# closer than the points of our grid. No measurement is recorded for the value.
_KALDI_WARP_STEP = 0.01
# What `--copy-system` copies besides the model, where the system has it.
_SYSTEM_FILES = ("tree", "final.mat", "cmvn_opts", "splice_opts", "delta_opts", "phones.txt")


def _parse_warps(parser: Parser, *more: str) -> argparse.Namespace:
    """Add the options that say how a warp becomes a matrix, and parse. `more` names further `Options`."""
    parser.option(
        "method",
        str,
        "how the matrix interpolates between mel channels: band-limited or linearly",
        default=Options.method,
        choices=PLAIN_METHODS,
    )
    parser.option(
        "lang",
        Path,
        "a lang directory, so that silence is left out of the variances that --normalize-var keeps",
        metavar="DIR",
    )
    parser.option(
        "cmvn",
        str,
        "the speakers' CMVN statistics, which are needed unless the system normalises just the means",
        metavar="RSPECIFIER",
    )
    parser.options_of(FrontEndOptions, "the front end")
    parser.options_of(
        Options, "the warp", only=("warp_function", "normalize_var", *more), warp_step=_KALDI_WARP_STEP
    )
    return parser.parse()


def _system_warps(parser: Parser, args: argparse.Namespace) -> tuple[Candidates, dict[str, Moments]]:
    """Build the transforms that `estimate` would search for the system in `args.model_dir`.

    Each speaker's CMVN moments come with them, if the matrices depend on those.
    """
    front_end, system = parser.read(FrontEndOptions).read_with_pitch(), System(args.model_dir)
    pipeline, moments = system.pipeline(front_end.dim), {}
    pdfs = system.pdfs(pipeline, silence_phones(args.lang) if args.lang else [])
    candidates = warp_candidates(parser.read(Options), front_end, pipeline, pdfs)
    if candidates.family.depends_on_speaker:
        for speaker, stats in read_in_order(args.cmvn, read_matrix) if args.cmvn else ():
            if stats.shape != (2, front_end.dim + 1) or not np.isfinite(stats).all():
                raise VtlnError(
                    f"{args.cmvn}: {speaker} does not have CMVN statistics of {front_end.dim} columns"
                )
            moments[speaker] = Moments.from_stats(stats)
        if not moments:
            raise VtlnError(
                f"with the cmvn_opts of {args.model_dir}, a warp depends on the features' means and "
                "variances; give them with --cmvn=scp:data/train/cmvn.scp"
            )
    return candidates, moments


def _files_for_decoding(system: System, new_dir: Path) -> dict[str, bytes]:
    """Read the files of a system that `steps/decode_lvtln.sh` needs beside `final.lvtln`, by their names.

    A plain model is its own `final.alimdl`. It is an error if `new_dir` holds another system.
    """
    source, options = system.model_dir, system.feature_options()
    if not (source / "tree").exists():
        raise VtlnError(f"{source} has no tree, which steps/decode_lvtln.sh requires")
    deltas = options.get("delta_order", 2), options.get("delta_window", 2)
    if deltas != (2, 2) and not (source / "final.mat").exists():
        raise VtlnError(
            f"steps/decode_lvtln.sh ignores {source}/delta_opts; decode with local/vtln/decode.sh"
        )
    paths = {name: source / name for name in (*_SYSTEM_FILES, "final.mdl") if (source / name).exists()}
    files = {name: path.read_bytes() for name, path in ({"final.alimdl": system.model_path} | paths).items()}
    names = (*_SYSTEM_FILES, "final.mdl", "final.alimdl")
    present = {name: (new_dir / name).read_bytes() for name in names if (new_dir / name).exists()}
    if present != files and ("final.mdl" in present or not present.items() <= files.items()):
        raise VtlnError(f"{new_dir} already holds a system; --copy-system needs a directory of its own")
    return files


def make_lvtln(parser: Parser) -> None:
    """Write the matrices of Kaldi's linear VTLN, final.lvtln, for the GMM system in <model-dir>.

    Kaldi trains these matrices on warped audio. Here they follow from the feature config, with no audio.

    e.g.: kaldi-vtln make-lvtln --copy-system exp/tri1 exp/tri1_lvtln/final.lvtln
    """
    parser.positional("model-dir")
    parser.positional("lvtln-out", str)
    parser.option(
        "copy-system",
        bool,
        "also copy the model, and all else that steps/decode_lvtln.sh needs, beside <lvtln-out>",
        default=False,
    )
    args = _parse_warps(parser, "min_warp", "max_warp", "warp_step")
    candidates, moments = _system_warps(parser, args)
    out = Path(args.lvtln_out)
    if args.copy_system:
        if out.name != "final.lvtln" or args.lvtln_out.startswith("|"):
            raise VtlnError(
                f"with --copy-system, name the output <new-dir>/final.lvtln, not {args.lvtln_out}"
            )
        files = _files_for_decoding(System(args.model_dir), out.parent)
        out.parent.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            with new_file(out.parent / name) as stream:
                stream.write(content)
    elif out.name == "final.lvtln" and not (out.parent / "final.alimdl").exists():
        log.info(
            "%s has no final.alimdl, which decode_lvtln.sh needs; use --copy-system and a new directory",
            out.parent,
        )
    # Kaldi's search fits the offset, so the file holds only square matrices, for an average speaker.
    grid, average = (
        parser.read(Options).grid,
        [Moments(*np.mean(list(moments.values()), axis=0))] if moments else [],
    )
    matrices = candidates.space.model_transform(candidates.at(grid[None], average)[0])[..., :-1]
    logdets = np.maximum(np.linalg.slogdet(matrices)[1], -1e3)
    write_lvtln(args.lvtln_out, LinearVtln(matrices, logdets, grid, int(np.abs(grid - 1).argmin())))
    log.info("wrote %d matrices of %d dimensions to %s", *matrices.shape[:2], args.lvtln_out)


def warp_to_trans(parser: Parser) -> None:
    """Turn a table of warps, such as spk2warp or utt2warp, into matrices for transform-feats.

    The matrices are for the features that come out of apply-cmvn. With --model-dir, they are for that
    system's features, after its deltas or LDA.

    e.g.: kaldi-vtln warp-to-trans --model-dir=exp/tri1 ark:spk2warp ark:trans.ark
    """
    parser.positional("warp-rspecifier", str)
    parser.positional("trans-wspecifier", str)
    parser.option("model-dir", Path, "the GMM system that the matrices are for", metavar="DIR")
    parser.option(
        "raw", bool, "with --model-dir, write matrices that come before its deltas or LDA", default=False
    )
    parser.option(
        "utt2spk",
        str,
        "each utterance's speaker, which --cmvn needs if the warps are per utterance",
        metavar="RSPECIFIER",
    )
    args, count = _parse_warps(parser), 0
    if args.model_dir:
        candidates, moments = _system_warps(parser, args)
        family, space = candidates.family, None if args.raw else candidates.space
    elif args.lang or args.cmvn:
        raise VtlnError("--lang and --cmvn need --model-dir")
    else:  # variances can be kept only with a model, which is where their covariance comes from
        front_end = parser.read(FrontEndOptions).read_with_pitch()
        family, space, moments = parser.read(Options).family(front_end, Pipeline(front_end.dim)), None, {}
    utt2spk = read_token_lists(args.utt2spk) if args.utt2spk else {}
    with open_writer(args.trans_wspecifier) as write:
        for key, warp in read_in_order(args.warp_rspecifier, read_scalar):
            speaker = (utt2spk.get(key) or [key])[0]
            if moments and speaker not in moments:
                raise VtlnError(f"--cmvn has no statistics for {speaker}; for an utt2warp, give --utt2spk")
            try:
                matrix = family.at(warp[None, None], [moments[speaker]] if moments else [])[0, 0]
            except VtlnError as error:
                raise VtlnError(f"{args.warp_rspecifier}, key {key}: {error}") from error
            write(key, (space.model_transform(space.lift(matrix)) if space else matrix).astype(np.float32))
            count += 1
        if not count:
            raise VtlnError(f"{args.warp_rspecifier} has no warps")
    log.info("wrote %s", counted(count, "transform"))


def adapt_model(parser: Parser) -> None:
    """Write a copy of a GMM model whose means are shifted to suit one speaker.

    <out-dir> is what `estimate --method=cox` wrote. The copy decodes that speaker's features as they are.

    e.g.: kaldi-vtln adapt-model exp/cox fash exp/tri1/final.mdl fash.mdl
    """
    parser.positional("out-dir")
    parser.positionals("speaker", "model-in", "model-out", kind=str)
    args = parser.parse()
    stored, model_in, model_out = OutputDir(args.out_dir), args.model_in, args.model_out
    ark = args.out_dir / "mean_trans.ark"
    if stored.settings.options.form.warps:
        raise VtlnError(f"{args.out_dir} has no mean_trans.ark; estimate with --method=cox")
    matrix = next((matrix for key, matrix in stored.archive("mean_trans") if key == args.speaker), None)
    if matrix is None:
        raise VtlnError(f"{ark} has no transform for {args.speaker}")
    if Path(model_in).resolve() == Path(model_out).resolve() and model_in != "-":
        raise VtlnError(f"{model_out} is the input model; name another file")
    model = read_model(model_in)
    means = model.mixtures.means
    if matrix.shape != (means.shape[1], means.shape[1] + 1):
        raise VtlnError(f"{ark} is for {len(matrix)} dimensions but {model_in} has {means.shape[1]}")
    write_model(model_out, replace(model, mixtures=replace(model.mixtures, means=affine(matrix, means))))
