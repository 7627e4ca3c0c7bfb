"""A Kaldi system, opened: its model, its feature pipeline and its labels for the data."""

from contextlib import ExitStack
from typing import Any

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.pipeline import Pipeline
from kaldi_vtln.kaldi.models import AcousticModel
from kaldi_vtln.kaldi.posteriors import read_posterior
from kaldi_vtln.kaldi.records import read_integers
from kaldi_vtln.kaldi.system import System, phone_names, silence_phones
from kaldi_vtln.kaldi.tables import ArchiveTable, Table, open_table, read_archives
from kaldi_vtln.progress import log
from kaldi_vtln.workflows.corpus import Corpus
from kaldi_vtln.workflows.labels import LabelReader, vowel_classes
from kaldi_vtln.workflows.sources import LabelSource


class Labelling:
    """An opened `LabelSource`."""

    def __init__(self, source: LabelSource, stack: ExitStack, *, reread: bool) -> None:
        assert source.ali_dir and source.lang
        self._lang, self._vowels = source.lang, source.vowels or ""
        self.system = System(source.ali_dir)
        self.model: AcousticModel = self.system.model()
        self.silence = silence_phones(source.lang)
        if not self.silence:
            log.warning("%s lists no silence phones, so every frame counts as speech", source.lang)
        if all((directory / "phones.txt").exists() for directory in (source.lang, self.system.model_dir)):
            theirs, ours = phone_names(source.lang), phone_names(self.system.model_dir)
            if any(
                theirs.get(phone) != ours.get(phone)
                for phone in set(self.model.transitions.phone[1:].tolist())
            ):
                raise VtlnError(
                    f"{source.lang} does not have the phones of {self.system.model_dir}; "
                    "name the lang that it was trained with"
                )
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
            "it was trained on other features, or on ones with pitch (--pitch-dims)"
        )
    return pipeline
