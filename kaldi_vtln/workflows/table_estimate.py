"""`est-trans`: our own estimator, on rspecifiers."""

from contextlib import ExitStack
from itertools import islice

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.pipeline import Moments, cmvn_stats, fake_cmvn_stats
from kaldi_vtln.kaldi.datadir import invert_spk2utt
from kaldi_vtln.kaldi.records import read_matrix
from kaldi_vtln.kaldi.tables import open_table, read_token_lists
from kaldi_vtln.kaldi.writers import open_writer
from kaldi_vtln.progress import log
from kaldi_vtln.workflows.corpus import Corpus
from kaldi_vtln.workflows.labelling import Labelling
from kaldi_vtln.workflows.plans import system_plan
from kaldi_vtln.workflows.sources import FrontEndSource, LabelSource


def _warn_unless_centred(corpus: Corpus) -> None:
    some = islice((key for keys in corpus.spk2utt.values() for key in keys), 20)
    stats = sum((cmvn_stats(feats) for _, feats in corpus.readable(some)), np.zeros((2, corpus.dim + 1)))
    mean, variance = Moments.from_stats(stats)
    if (mean**2 > variance).any():
        log.warning(
            "%s does not look mean-normalised; put it through apply-cmvn, or give --cmvn", corpus.name
        )


def est_trans(
    feats: str,
    wspecifiers: dict[str, str | None],
    *,
    labels: LabelSource,
    front_end: FrontEndSource,
    options: Options,
    spk2utt: str | None,
    cmvn: str | None,
    per_utt: bool,
) -> None:
    """`wspecifiers` is by "trans", "raw_trans" and "warp". Without `cmvn`, `feats` have been through CMVN."""
    with ExitStack() as outputs, ExitStack() as stack:
        labelling = Labelling(labels, stack, reread=options.search != "ml")
        table = stack.enter_context(open_table(feats, read_matrix, reread=True))
        groups = read_token_lists(spk2utt) if spk2utt else {key: [key] for key in table.keys()}  # noqa: SIM118
        invert_spk2utt(groups, spk2utt or feats)
        corpus = Corpus(feats, groups, table.get, per_utt=per_utt, max_utts=options.max_utts)
        corpus.fit_front_end(front_end.read().front_end, str(front_end.path), pitch_dims=front_end.pitch_dims)
        labelling.attach(corpus)
        plan = system_plan(corpus, labelling, options)
        pipeline = plan.exporter.pipeline
        if cmvn:
            corpus.read_stats = stack.enter_context(open_table(cmvn, read_matrix, reread=True)).get
        elif pipeline.norm_vars:
            raise VtlnError(
                f"{labels.ali_dir} normalises variances, so the warp depends on each speaker's; "
                "give the features as stored, and their statistics with --cmvn"
            )
        elif pipeline.norm_means:
            _warn_unless_centred(corpus)
            corpus.read_stats = lambda _: fake_cmvn_stats(corpus.dim)
        writers = {name: outputs.enter_context(open_writer(spec)) for name, spec in wspecifiers.items()}
        for result in plan.run(corpus):
            values = result.arrays | {"warp": np.array(result.facts["warp"])}
            for name, write in writers.items():
                write(result.key, values[name])
    log.info("wrote %d transforms, from %s", len(corpus.keys), corpus.tally)
