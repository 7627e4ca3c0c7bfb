"""`train` and `estimate`."""

import argparse
from pathlib import Path

from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.options import Options, TrainOptions
from kaldi_vtln.workflows import estimate as workflow
from kaldi_vtln.workflows.sources import FrontEndSource, LabelSource


def add_threads(parser: Parser) -> None:
    parser.option("num-threads", int, "cores to use", default=1)


def num_workers(args: argparse.Namespace) -> int:
    if args.num_threads < 1:
        raise VtlnError(f"--num-threads must be 1 or more, not {args.num_threads}")
    return args.num_threads


def parse_request(parser: Parser, output: str) -> workflow.Request:
    parser.positional("data-dir")
    parser.positional(output)
    parser.option("per-utt", bool, "a transform for each utterance", default=False)
    parser.option("model-dir", Path, "without --ali-dir: the system that trans.ark is for", metavar="DIR")
    add_threads(parser)
    parser.options_of(LabelSource, "a Kaldi GMM system")
    parser.options_of(FrontEndSource, "the front end")
    parser.options_of(Options, "estimation")
    parser.options_of(TrainOptions, "training a reference")
    args = parser.parse()
    return workflow.Request(
        args.data_dir,
        getattr(args, output.replace("-", "_")),
        parser.read(Options),
        parser.read(TrainOptions),
        parser.read(FrontEndSource),
        parser.read(LabelSource),
        vtln_dir=getattr(args, "vtln_dir", None) if output == "out-dir" else None,
        model_dir=args.model_dir,
        lvtln=getattr(args, "lvtln", None),
        per_utt=args.per_utt,
        num_workers=num_workers(args),
        is_part=getattr(args, "part", False),
    )


def train(parser: Parser) -> None:
    """Learn a reference voice from features alone, and write the transforms of its own speakers.

    e.g.: kaldi-vtln train data/train exp/vtln
    """
    workflow.estimate(parse_request(parser, "vtln-dir"), train=True)


def estimate(parser: Parser) -> None:
    """Estimate each speaker's transform: towards a reference, a Kaldi model, or the data's average voice.

    e.g.: kaldi-vtln estimate --vtln-dir=exp/vtln data/test exp/vtln_test
          kaldi-vtln estimate --ali-dir=exp/tri1_ali --lang=data/lang data/train exp/tri1_vtln
    """
    parser.option("vtln-dir", Path, "the reference that `train` wrote", metavar="DIR")
    parser.option("lvtln", Path, "with --ali-dir: search Kaldi's own final.lvtln, as for PLP", metavar="FILE")
    parser.option(
        "part", bool, "this is one job: leave it to `merge` to fail if most is unusable", default=False
    )
    workflow.estimate(parse_request(parser, "out-dir"))
