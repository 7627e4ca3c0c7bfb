"""Commands that take rspecifiers and sit in Kaldi's pipelines."""

import argparse
from pathlib import Path

from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.estimation.options import NORM_TYPES, Options
from kaldi_vtln.kaldi.tables import read_token_lists
from kaldi_vtln.warping.matrices import INTERPOLATORS
from kaldi_vtln.workflows import conversions, drop_in, table_estimate
from kaldi_vtln.workflows.sources import FrontEndSource, LabelSource

_SPK2UTT_HELP = "each speaker's utterances; without it, a transform for each utterance"
_KALDI_WARP_STEP = 0.01  # Kaldi does not refine between classes, so they must be closer than our grid


def _est_lvtln(parser: Parser, *, is_ubm: bool) -> None:
    names = ["model-in", "lvtln-in", "feature-rspecifier", "gpost-rspecifier", "lvtln-trans-wspecifier"]
    for name in names:
        parser.positional(name, str)
    parser.positional("warp-wspecifier", str, count="?")
    parser.option("spk2utt", str, _SPK2UTT_HELP, metavar="RSPECIFIER")
    parser.option("norm-type", str, "what is fitted besides the warp", default="offset", choices=NORM_TYPES)
    parser.option("logdet-scale", float, "weight of the Jacobian", default=1.0)
    args = parser.parse()
    drop_in.est_lvtln_trans(
        args.model_in,
        args.lvtln_in,
        args.feature_rspecifier,
        args.gpost_rspecifier,
        args.lvtln_trans_wspecifier,
        args.warp_wspecifier,
        is_ubm=is_ubm,
        spk2utt=args.spk2utt,
        norm_type=args.norm_type,
        logdet_scale=args.logdet_scale,
    )


def est_lvtln_trans(parser: Parser) -> None:
    """gmm-est-lvtln-trans: its arguments, its defaults and its answer. Posteriors are gmm-post-to-gpost's.

    e.g.: kaldi-vtln est-lvtln-trans --spk2utt=ark:spk2utt final.mdl final.lvtln "$feats" ark:- ark:trans.1
    """
    _est_lvtln(parser, is_ubm=False)


def global_est_lvtln_trans(parser: Parser) -> None:
    """gmm-global-est-lvtln-trans: the model is a UBM, and the posteriors are gmm-global-get-post's.

    e.g.: kaldi-vtln global-est-lvtln-trans final.dubm final.lvtln "$feats" ark:- ark:trans.1 ark,t:warp.1
    """
    _est_lvtln(parser, is_ubm=True)


def est_trans(parser: Parser) -> None:
    """`estimate --ali-dir` on tables. The features come after apply-cmvn and before deltas or LDA.

    e.g.: lattice-to-post --acoustic-scale=0.08 "ark:gunzip -c lat.1.gz |" ark:- |
            kaldi-vtln est-trans --input=post --spk2utt=ark:spk2utt tri1 lang "$feats" ark:- ark:trans.1
    """
    parser.positional("model-dir")
    parser.positional("lang")
    for name in ("feature-rspecifier", "label-rspecifier", "trans-wspecifier"):
        parser.positional(name, str)
    parser.positional("warp-wspecifier", str, count="?")
    parser.option(
        "input", str, "alignments, or posteriors over transition-ids", default="ali", choices=("ali", "post")
    )
    parser.option("spk2utt", str, _SPK2UTT_HELP, metavar="RSPECIFIER")
    parser.option("per-utt", bool, "a transform for each utterance, with its speaker's --cmvn", default=False)
    parser.option("cmvn", str, "CMVN statistics to apply here, to features as stored", metavar="RSPECIFIER")
    parser.option(
        "raw-trans", str, "also write the transforms that come before deltas or LDA", metavar="WSPECIFIER"
    )
    parser.options_of(FrontEndSource, "the front end")
    parser.options_of(Options, "estimation")
    args = parser.parse()
    table_estimate.est_trans(
        args.feature_rspecifier,
        {"trans": args.trans_wspecifier, "raw_trans": args.raw_trans, "warp": args.warp_wspecifier},
        labels=LabelSource(args.model_dir, args.lang, **{args.input: args.label_rspecifier}),
        front_end=parser.read(FrontEndSource),
        options=parser.read(Options),
        spk2utt=args.spk2utt,
        cmvn=args.cmvn,
        per_utt=args.per_utt,
    )


def _parse_warper(parser: Parser, *more: str) -> tuple[argparse.Namespace, conversions.Warper]:
    parser.option("method", str, "interpolation", default=Options.method, choices=tuple(INTERPOLATORS))
    parser.option("lang", Path, "leave silence out of the variances that are kept", metavar="DIR")
    parser.option(
        "cmvn", str, "CMVN statistics, unless the system normalises just the means", metavar="RSPECIFIER"
    )
    parser.options_of(FrontEndSource, "the front end")
    parser.options_of(
        Options, "the warp", only=("warp_function", "normalize_var", *more), warp_step=_KALDI_WARP_STEP
    )
    args = parser.parse()
    return args, conversions.open_warper(
        parser.read(FrontEndSource),
        parser.read(Options),
        model_dir=args.model_dir,
        lang=args.lang,
        cmvn=args.cmvn,
    )


def make_lvtln(parser: Parser) -> None:
    """Write a final.lvtln for a system's features, from LILT or BLI, with no audio.

    e.g.: kaldi-vtln make-lvtln exp/tri1 exp/tri1/final.lvtln
    """
    parser.positional("model-dir")
    parser.positional("lvtln-out", str)
    args, warper = _parse_warper(parser, "min_warp", "max_warp", "warp_step")
    conversions.make_lvtln(warper, args.lvtln_out)


def warp_to_trans(parser: Parser) -> None:
    """Turn warps into matrices: for features after apply-cmvn or, with --model-dir, for that model's.

    e.g.: kaldi-vtln warp-to-trans --model-dir=exp/tri1 ark:spk2warp ark:trans.ark
    """
    parser.positional("warp-rspecifier", str)
    parser.positional("trans-wspecifier", str)
    parser.option("model-dir", Path, "the system that the matrices are for", metavar="DIR")
    parser.option("raw", bool, "with --model-dir: still write them for before deltas or LDA", default=False)
    parser.option("utt2spk", str, "for an utt2warp with --cmvn", metavar="RSPECIFIER")
    args, warper = _parse_warper(parser)
    utt2spk = read_token_lists(args.utt2spk) if args.utt2spk else {}
    conversions.warp_to_trans(
        warper, args.warp_rspecifier, args.trans_wspecifier, raw=args.raw, utt2spk=utt2spk
    )


def adapt_model(parser: Parser) -> None:
    """Write a speaker's own model: the means get the shift that `estimate --method=cox` found.

    e.g.: kaldi-vtln adapt-model exp/cox fash exp/tri1/final.mdl fash.mdl
    """
    parser.positional("out-dir")
    for name in ("speaker", "model-in", "model-out"):
        parser.positional(name, str)
    args = parser.parse()
    conversions.adapt_model(args.out_dir, args.speaker, args.model_in, args.model_out)
