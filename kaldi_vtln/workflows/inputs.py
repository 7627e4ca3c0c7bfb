"""Opening what a command was pointed at: the data, its front end, and any Kaldi system."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.searches import needs_audio
from kaldi_vtln.kaldi.audio import AudioTable
from kaldi_vtln.kaldi.datadir import DataDir, read_data_dir
from kaldi_vtln.kaldi.records import read_matrix, read_vector
from kaldi_vtln.kaldi.scanner import decode
from kaldi_vtln.kaldi.specifiers import split_range
from kaldi_vtln.kaldi.tables import ScriptTable
from kaldi_vtln.kaldi.text import read_lines
from kaldi_vtln.progress import log
from kaldi_vtln.warping.spectra import Extractor
from kaldi_vtln.workflows.corpus import Corpus
from kaldi_vtln.workflows.labelling import Labelling
from kaldi_vtln.workflows.sources import FrontEndSource, LabelSource

APPLIED_MARKER = "vtln_applied.json"


def is_cut_manifest(path: Path) -> bool:
    return not path.is_dir() and path.name.removesuffix(".gz").endswith((".jsonl", ".json"))


def made_by_apply(data_dir: Path) -> bool:
    """The marker lies beside the features' archive, so it is found from a copy, subset or split too."""
    _, line = next(read_lines(data_dir / "feats.scp"), (0, b""))
    archive, _ = split_range(decode(b"".join(line.split(None, 1)[1:])))
    return os.path.exists(Path(archive).parent / APPLIED_MARKER)


def data_dir_corpus(data: DataDir, stack: ExitStack, *, per_utt: bool = False, max_utts: int = 0) -> Corpus:
    def table(name: str, parser: Any) -> Any:
        return (
            stack.enter_context(ScriptTable(data.path / name, parser)).get
            if (data.path / name).exists()
            else None
        )

    feats = ScriptTable(data.path / "feats.scp", read_matrix)
    stack.enter_context(feats)
    if strays := [key for key in feats.entries if key not in data.utt2spk]:
        log.warning(
            "ignoring %d utterances of %s that have no speaker, such as %s",
            len(strays),
            feats.name,
            strays[0],
        )
    sexes, ages = data.sexes(), data.ages()
    facts = {
        speaker: {name: known[speaker] for name, known in (("sex", sexes), ("age", ages)) if speaker in known}
        for speaker in data.spk2utt
    }
    corpus = Corpus(
        str(data.path),
        data.spk2utt,
        feats.get,
        per_utt=per_utt,
        max_utts=max_utts,
        read_stats=table("cmvn.scp", read_matrix),
        read_voiced=table("vad.scp", read_vector),
        facts=facts,
    )
    stats = corpus.read_stats(next(iter(data.spk2utt))) if corpus.read_stats else None
    if stats is not None and stats.size and stats[0, -1] == 1 and not stats[0, :-1].any():
        log.info("%s/cmvn.scp is from compute_cmvn_stats.sh --fake, so means are not normalised", data.path)
        corpus.read_stats, corpus.normalised_means = None, False
    return corpus


def attach_audio(corpus: Corpus, data_dir: Path, extractor: Extractor) -> None:
    assert corpus.front_end is not None
    corpus.extractor = replace(extractor, front_end=corpus.front_end)
    if extractor.framing.subtract_mean:
        raise VtlnError(
            "the feature config has --subtract-mean=true, which the methods on audio do not support"
        )
    audio = AudioTable(data_dir, corpus.extractor)
    corpus.read_audio, corpus.has_audio = audio.samples, audio.has


@dataclass(frozen=True)
class Inputs:
    corpus: Corpus
    labelling: Labelling | None
    extractor: Extractor | None  # the feature config, whether or not there is audio
    stack: ExitStack  # close it before publishing results: that checks what was left unread


@contextmanager
def open_inputs(
    data: Path,
    front_end: FrontEndSource | None,
    labels: LabelSource,
    options: Options,
    *,
    per_utt: bool,
    reread: bool = False,
) -> Iterator[Inputs]:
    """`data` is a data directory or a lhotse cut manifest. With `reread`, it may be read more than once."""
    with ExitStack() as stack:
        extractor = None
        if is_cut_manifest(data):
            from kaldi_vtln.workflows.manifests import open_manifest

            corpus = open_manifest(data, front_end, stack, per_utt=per_utt, max_utts=options.max_utts)
        else:
            corpus = data_dir_corpus(read_data_dir(data), stack, per_utt=per_utt, max_utts=options.max_utts)
            if made_by_apply(data):
                log.warning("%s was made by `kaldi-vtln apply`; any warp found now is what that left", data)
            if front_end is None:
                corpus.fit_front_end(None, "")
            else:
                front_end = front_end.of_data_dir(data)
                extractor = front_end.read()
                corpus.fit_front_end(
                    extractor.front_end, str(front_end.path), pitch_dims=front_end.pitch_dims
                )
                extractor = replace(extractor, front_end=corpus.front_end or extractor.front_end)
                if needs_audio(options):
                    attach_audio(corpus, data, extractor)
        labelling = None
        if labels.ali_dir:
            labelling = Labelling(
                labels, stack, reread=reread or options.search != "ml" or needs_audio(options)
            )
            labelling.attach(corpus)
        yield Inputs(corpus, labelling, extractor, stack)


def check_output(out: Path, inputs: list[Path | None]) -> None:
    if any(path and path.resolve() == out.resolve() for path in inputs):
        raise VtlnError(f"{out} is an input, and inputs are never written to; name another output directory")
    if (out / "feats.scp").exists() or (out / "wav.scp").exists():
        raise VtlnError(
            f"{out} is a data directory, where steps/make_mfcc.sh would apply a spk2warp; "
            "name another output directory"
        )
