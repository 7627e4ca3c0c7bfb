"""The commands' door to lhotse, which is imported only when they are given a cut manifest."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.workflows.corpus import Corpus

if TYPE_CHECKING:
    from kaldi_vtln.workflows.inputs import FrontEndSource


def open_manifest(
    path: Path, front_end: "FrontEndSource | None", stack: ExitStack, *, per_utt: bool, max_utts: int
) -> Corpus:
    raise VtlnError(f"{path} is not a Kaldi data directory")


def apply_to_manifest(path: Path, out_dir: Path, new_path: Path) -> None:
    raise VtlnError(f"{path} is not a Kaldi data directory")
