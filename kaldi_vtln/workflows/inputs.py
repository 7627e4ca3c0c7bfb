"""Opening what a command was pointed at: the data, its front end, and any Kaldi system."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.pipeline import Pipeline
from kaldi_vtln.estimation.searches import needs_audio
from kaldi_vtln.kaldi.audio import AudioTable
from kaldi_vtln.kaldi.datadir import DataDir, read_data_dir
from kaldi_vtln.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.kaldi.models import AcousticModel
from kaldi_vtln.kaldi.posteriors import read_posterior
from kaldi_vtln.kaldi.records import read_integers, read_matrix, read_vector
from kaldi_vtln.kaldi.system import System, phone_names, silence_phones
from kaldi_vtln.kaldi.tables import ArchiveTable, ScriptTable, Table, open_table, read_archives
from kaldi_vtln.progress import log
from kaldi_vtln.warping.spectra import Extractor
from kaldi_vtln.workflows.corpus import Corpus
from kaldi_vtln.workflows.labels import LabelReader, vowel_classes

DEFAULT_MFCC_CONFIG = "conf/mfcc.conf"
APPLIED_MARKER = "vtln_applied.json"


def _source(text: str, kind: type, metavar: str) -> Any:
    return field(default=None, metadata={"help": text, "type": kind, "metavar": metavar})


@dataclass(frozen=True)
class FrontEndSource:
    """Which front end made the features."""

    mfcc_config: Path | None = _source(
        f"options of compute-mfcc-feats (default: {DEFAULT_MFCC_CONFIG})", Path, "FILE"
    )
    fbank_config: Path | None = _source(
        "options of compute-fbank-feats; for cuts, either may be a lhotse extractor's .yml", Path, "FILE"
    )
    pitch_dims: int | None = _source(
        "appended columns to leave alone (default: Kaldi's 3, if present)", int, "N"
    )

    @property
    def path(self) -> Path:
        return self.fbank_config or self.mfcc_config or Path(DEFAULT_MFCC_CONFIG)

    def read(self) -> Extractor:
        if self.mfcc_config and self.fbank_config:
            raise VtlnError("give --mfcc-config or --fbank-config, not both")
        if not (self.mfcc_config or self.fbank_config or self.path.exists()):
            raise VtlnError(
                f"there is no {self.path}; run from the recipe's directory, or pass the config that made "
                "these features with --mfcc-config or --fbank-config"
            )
        return read_feature_conf(self.path, "fbank" if self.fbank_config else "mfcc")


@dataclass(frozen=True)
class LabelSource:
    """A Kaldi GMM system, and its alignments of the data."""

    ali_dir: Path | None = _source(
        "has ali.*.gz; final.mdl and its options are there or in its parent", Path, "DIR"
    )
    lang: Path | None = _source("lang or graph directory, for phones/silence.csl", Path, "DIR")
    ali: str | None = _source("alignments to use instead of ali.*.gz", str, "RSPECIFIER")
    post: str | None = _source("posteriors (lattice-to-post) to use instead of ali.*.gz", str, "RSPECIFIER")
    vowels: str | None = _source(
        "for formants: phones that are vowels (default: ARPAbet, TIMIT)", str, "A,E,I"
    )

    def __post_init__(self) -> None:
        if bool(self.ali_dir) != bool(self.lang):
            raise VtlnError(
                "--ali-dir and --lang go together: the lang directory says which phones are silence"
            )
        if (self.ali or self.post) and not self.ali_dir:
            raise VtlnError("--ali and --post need --ali-dir, for the model that they come from")
        if self.ali and self.post:
            raise VtlnError("give --ali or --post, not both")


class Labelling:
    """An opened `LabelSource`."""

    def __init__(self, source: LabelSource, stack: ExitStack, *, reread: bool) -> None:
        assert source.ali_dir and source.lang
        self._lang, self._vowels = source.lang, source.vowels or ""
        self.system = System(source.ali_dir)
        self.model: AcousticModel = self.system.model()
        self.silence = silence_phones(source.lang)
        self.table: Table[Any]
        if source.post:
            self.table = open_table(source.post, read_posterior, reread=reread)
        elif source.ali:
            self.table = open_table(source.ali, read_integers, reread=reread)
        else:
            records = read_archives(self.system.alignment_files(), read_integers)
            self.table = ArchiveTable(records, f"{source.ali_dir}/ali.*.gz", reread=reread)
        stack.enter_context(self.table)
        self.reader = LabelReader(
            self.table, self.model.transitions, self.silence, str(self.system.model_path)
        )

    def attach(self, corpus: Corpus) -> None:
        corpus.read_labels, corpus.before_forking = self.reader, self.table.keys

    def mark_vowels(self, classes: list[str] | None = None) -> list[str]:
        """Label frames with these vowel classes, or else with those of the phone set, which are returned."""
        names = phone_names(self._lang)
        try:
            found = vowel_classes(names, self._vowels)
        except VtlnError:
            if not classes:
                raise
            found = {}
        if classes and not self._vowels and not set(classes) <= set(found.values()):
            found |= vowel_classes(names, ",".join(classes))  # the reference was trained with --vowels
        classes = classes or sorted(set(found.values()))
        self.reader.mark_vowels(found, classes)
        return classes


def system_pipeline(system: System | None, dim: int, model: AcousticModel | None = None) -> Pipeline:
    """How a system takes stored features of `dim` columns; with no system, Kaldi's usual deltas."""
    if system is None:
        return Pipeline(dim)
    options, lda = system.feature_options(), system.lda()
    try:
        pipeline = Pipeline(dim, lda=lda, **options)
    except VtlnError as error:
        raise VtlnError(f"{system.path}: {error}") from error
    if model and len(pipeline.matrix) != model.mixtures.means.shape[1]:
        raise VtlnError(
            f"{system.model_path} has {model.mixtures.means.shape[1]} dimensions, but features of {dim} "
            f"columns have {len(pipeline.matrix)} after {'deltas' if lda is None else 'LDA'}; "
            "it was trained on other features"
        )
    return pipeline


def is_cut_manifest(path: Path) -> bool:
    return not path.is_dir() and path.name.removesuffix(".gz").endswith((".jsonl", ".json"))


def data_dir_corpus(data: DataDir, stack: ExitStack, *, per_utt: bool = False, max_utts: int = 0) -> Corpus:
    def table(name: str, parser: Any) -> Any:
        return (
            stack.enter_context(ScriptTable(data.path / name, parser)).get
            if (data.path / name).exists()
            else None
        )

    sexes, ages = data.sexes(), data.ages()
    facts = {
        speaker: {name: known[speaker] for name, known in (("sex", sexes), ("age", ages)) if speaker in known}
        for speaker in data.spk2utt
    }
    corpus = Corpus(
        str(data.path),
        data.spk2utt,
        table("feats.scp", read_matrix),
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
    corpus.read_audio = AudioTable(data_dir, corpus.extractor).samples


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
            if (data / APPLIED_MARKER).exists():
                log.warning("%s was made by `kaldi-vtln apply`; any warp found now is what that left", data)
            if front_end is None:
                corpus.fit_front_end(None, "")
            else:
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
