"""The `est-trans` command, which runs this package's estimator on rspecifiers and wspecifiers."""

from contextlib import ExitStack
from itertools import islice
from typing import Any, cast

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.cli.drop_in import SPK2UTT_HELP
from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.datasets.alignments import Alignments
from kaldi_vtln.datasets.request import FrontEndOptions
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.evidence.sources import SEARCHES, search_of
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.formats.kaldi.data_dir import invert_spk2utt
from kaldi_vtln.formats.kaldi.posteriors import read_posterior
from kaldi_vtln.formats.kaldi.records import read_integers, read_matrix
from kaldi_vtln.formats.kaldi.tables import open_table, read_token_lists
from kaldi_vtln.formats.kaldi.writers import open_writer
from kaldi_vtln.options import Options
from kaldi_vtln.progress import counted, log
from kaldi_vtln.speech.contents import Contents, Readers, Scope, StoredCmvn
from kaldi_vtln.speech.dataset import Dataset
from kaldi_vtln.targets.kaldi_system import System
from kaldi_vtln.targets.resolve import TargetChoice, resolve_target


def _warn_unless_centred(dataset: Dataset) -> None:
    """Warn if the first utterances do not look mean-normalised: some column's mean exceeds its deviation."""
    some = islice((key for keys in dataset.spk2utt.values() for key in keys), 20)
    stats = sum((cmvn_stats(feats) for _, feats in dataset.readable(some)), np.zeros((2, dataset.dim + 1)))
    mean, variance = Moments.from_stats(stats)
    if (mean**2 > variance).any():
        log.warning(
            "%s does not look mean-normalised; put it through apply-cmvn, or give --cmvn", dataset.name
        )


def est_trans(parser: Parser) -> None:
    """Estimate transforms as `estimate --ali-dir` does, but read and write Kaldi's tables.

    <model-dir> holds a GMM system, and <lang> is its lang directory. Give the features as they come out of
    apply-cmvn, before deltas or LDA. The labels are their alignments or posteriors.

    e.g.: lattice-to-post --acoustic-scale=0.08 "ark:gunzip -c lat.1.gz |" ark:- |
            kaldi-vtln est-trans --input=post --spk2utt=ark:spk2utt tri1 lang "$feats" ark:- ark:trans.1
    """
    parser.positionals("model-dir", "lang")
    parser.positionals("feature-rspecifier", "label-rspecifier", "trans-wspecifier", kind=str)
    parser.positional("warp-wspecifier", str, count="?")
    parser.option(
        "input",
        str,
        "what the labels are: alignments, or posteriors over transition-ids",
        default="ali",
        choices=("ali", "post"),
    )
    parser.option("spk2utt", str, SPK2UTT_HELP, metavar="RSPECIFIER")
    parser.option(
        "per-utt",
        bool,
        "find a transform for each utterance, but still use its speaker's --cmvn",
        default=False,
    )
    parser.option(
        "cmvn",
        str,
        "CMVN statistics to apply; with these, give the features as they are stored",
        metavar="RSPECIFIER",
    )
    parser.option(
        "raw-trans", str, "also write the transforms that come before deltas or LDA", metavar="WSPECIFIER"
    )
    parser.options_of(FrontEndOptions, "the front end")
    parser.options_of(Options, "estimation", choices={"search": SEARCHES})
    args = parser.parse()
    options, feats = parser.read(Options), args.feature_rspecifier
    with ExitStack() as outputs, ExitStack() as stack:
        parse: Any = {"ali": read_integers, "post": read_posterior}[args.input]
        labels = open_table(args.label_rspecifier, parse, reread=bool(search_of(options).make))
        alignments = Alignments(System(args.model_dir), args.lang, stack.enter_context(labels))
        cmvn = alignments.system.feature_options()
        if cmvn.get("norm_vars") and not args.cmvn:
            raise VtlnError(
                f"{args.model_dir} normalises variances, so the warp depends on each speaker's; "
                "give the features as stored, and their statistics with --cmvn"
            )
        table = stack.enter_context(open_table(feats, read_matrix, reread=True))
        groups = read_token_lists(args.spk2utt) if args.spk2utt else {key: [key] for key in table.keys()}  # noqa: SIM118
        invert_spk2utt(groups, args.spk2utt or feats)
        centred = not args.cmvn and cmvn.get("norm_means", True)
        stats = (
            stack.enter_context(open_table(args.cmvn, read_matrix, reread=True)).get if args.cmvn else None
        )
        contents = Contents(feats, groups, Readers(table.get), StoredCmvn(stats, is_applied=centred))
        scope = alignments.narrow(Scope(args.per_utt, options.max_utts))
        dataset = Dataset(contents, parser.read(FrontEndOptions).read(), scope)
        choice = TargetChoice(system=alignments.system, silence=alignments.silence, labelled=True)
        estimator = Estimator(resolve_target(choice, dataset.facts, options))
        if centred:
            _warn_unless_centred(dataset)
        write_trans, write_raw_trans, write_warp = (
            outputs.enter_context(open_writer(wspecifier))
            for wspecifier in (args.trans_wspecifier, args.raw_trans, args.warp_wspecifier)
        )
        for result in estimator.results_of_dataset(dataset):
            write_trans(result.key, cast(Array, result.archives.trans))
            write_raw_trans(result.key, cast(Array, result.archives.raw_trans))
            write_warp(result.key, np.array(result.warp))
    log.info("wrote %s, from %s", counted(len(dataset.keys), "transform"), dataset.tally)
