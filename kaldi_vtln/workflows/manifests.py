"""The commands' door to lhotse, which is imported only when they are given a cut manifest."""

import importlib
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.progress import log
from kaldi_vtln.workflows.corpus import Corpus

if TYPE_CHECKING:
    from kaldi_vtln.workflows.sources import FrontEndSource


CORPORA = ("an4", "speechocean762")


def _require_lhotse() -> None:
    try:
        importlib.import_module("kaldi_vtln.lhotse")
    except ImportError as error:
        raise VtlnError(str(error)) from error


def _require_manifest(path: Path) -> None:
    if not path.is_file():
        raise VtlnError(f"{path}: no such cut manifest")
    _require_lhotse()


def prepare_corpus(corpus: str, corpus_dir: Path, data_root: Path) -> None:
    if corpus not in CORPORA:
        raise VtlnError(f"the corpus is {' or '.join(CORPORA)}, not {corpus!r}")
    _require_lhotse()
    from lhotse import CutSet

    from kaldi_vtln.lhotse import export, recipes

    parts = getattr(recipes, f"prepare_{corpus}")(corpus_dir)
    for part in parts:  # refuse before either is written
        export.replaceable_files(data_root / part)
    for part, manifests in parts.items():
        export.export_data_dir(CutSet.from_manifests(**manifests), data_root / part)
        log.info("wrote %s, with %d utterances", data_root / part, len(manifests["supervisions"]))


def open_manifest(
    path: Path, front_end: "FrontEndSource | None", stack: ExitStack, *, per_utt: bool, max_utts: int
) -> Corpus:
    if front_end is None:
        raise VtlnError("--lvtln needs a Kaldi data directory, not a cut manifest")
    _require_manifest(path)
    from kaldi_vtln.lhotse import commands

    return commands.open_manifest(path, front_end, stack, per_utt=per_utt, max_utts=max_utts)


def apply_to_manifest(path: Path, out_dir: Path, new_path: Path, *, compress: bool = False) -> None:
    _require_manifest(path)
    from kaldi_vtln.lhotse import commands

    commands.apply(path, out_dir, new_path, compress=compress)
