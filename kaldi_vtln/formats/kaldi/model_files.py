"""Which files of a neural model's directory a copy of it needs, and which are left over from training."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_vtln.errors import VtlnError

# What training and decoding leave at the top of a model's directory. None of it is true of a warped copy.
_LEFTOVER_FOLDERS = ("egs*", "*egs", "decode*", "ali*", "ivectors*", "log", "q", "configs", ".git")
_LEFTOVER_FILES = ("*.mdl", "*.raw", "cache.*", "ali.*.gz", "lat.*.gz")
_OLD_CONFIG = Path("conf/online.conf.bak")  # it would name the original's files


@dataclass(frozen=True)
class ModelFiles:
    """The contents of a model's directory, as paths that start there. Links count as what they lead to."""

    folders: list[Path]
    files: list[Path]
    leftovers: list[Path]
    unreadable: list[Path]  # broken links, links that lead round in a circle, pipes and the like


def _is_leftover(name: Path, is_folder: bool) -> bool:
    """Tell whether a path, which starts at the model's directory, is of no use for recognition."""
    if len(name.parts) > 1:
        return name == _OLD_CONFIG
    patterns = _LEFTOVER_FOLDERS if is_folder else _LEFTOVER_FILES
    return name.name != "final.mdl" and any(map(name.match, patterns))


def list_model_files(directory: Path, *, without: Path | None = None) -> ModelFiles:
    """List a model's directory at every depth, but for the folder `without`, which the caller deals with."""
    found = ModelFiles([], [], [], [])

    def visit(folder: Path, above: tuple[Path, ...]) -> None:
        for path in sorted(folder.iterdir()):
            name = path.relative_to(directory)
            if name == without:
                continue
            if _is_leftover(name, path.is_dir()):
                found.leftovers.append(name)
            elif path.is_file():
                found.files.append(name)
            elif path.is_dir() and not any(each.is_relative_to(path.resolve()) for each in above):
                found.folders.append(name)
                visit(path, (*above, path.resolve()))
            else:
                found.unreadable.append(name)

    try:
        visit(directory, (directory.resolve(),))
    except OSError as error:
        raise VtlnError(f"cannot read {error.filename}: {error.strerror}; the copy needs it") from error
    return found
