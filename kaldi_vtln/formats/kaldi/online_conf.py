"""The configs that `prepare_online_decoding.sh` writes, whose options name a model's other files.

Those paths are absolute, or start at the recipe's directory, so they go stale when the model is moved.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.conf import parse_value, read_options
from kaldi_vtln.formats.kaldi.text import read_lines
from kaldi_vtln.keys import decode, encode, normal_name

ONLINE_CONF = Path("conf/online.conf")


@dataclass(frozen=True)
class OnlineConf:
    """One such config: `online.conf`, or the extractor's that it names."""

    path: Path
    model_dir: Path
    options: dict[str, str]

    @classmethod
    def read(cls, path: Path, model_dir: Path) -> "OnlineConf":
        return cls(path, model_dir, read_options(path))

    def is_set(self, flag: str) -> bool:
        """Tell whether a flag is true, where Kaldi's default is false."""
        return parse_value(self.options.get(flag, "false"), bool, name=f"{self.path}: --{flag}")

    def find(self, option: str) -> Path | None:
        """Find the file that an option names, or give None if the option is not set.

        A relative path is tried from the model's directory, from each above it, and from the current one. If
        it leads nowhere, the model was moved, and the file is at the longest end of the path that it holds.
        """
        if not self.options.get(option):
            return None
        stated = Path(self.options[option])
        starts = [self.model_dir, *self.model_dir.resolve().parents, Path()]
        candidates = [start / stated for start in starts]
        candidates += [self.model_dir.joinpath(*stated.parts[n:]) for n in range(1, len(stated.parts))]
        for candidate in candidates:
            if _is_readable_file(candidate):
                return candidate
        raise VtlnError(
            f"{self.path} has --{option}={stated}, but there is no such file, nor one like it in "
            f"{self.model_dir}; correct that path"
        )

    def require(self, options: Collection[str]) -> dict[str, Path]:
        """Find the files of some options that must be set, by those options."""
        files = {}
        for option in options:
            if (path := self.find(option)) is None:
                raise VtlnError(f"{self.path} does not set --{option}, which Kaldi's decoder needs; add it")
            files[option] = path
        return files

    def with_paths(self, paths: Mapping[str, Path]) -> bytes:
        """Give the text of this config with new paths for some of its options, and its other lines kept."""
        lines = []
        for _, line in read_lines(self.path):
            option = normal_name(decode(line).partition("=")[0].strip().removeprefix("--"))
            lines.append(encode(f"--{option}={paths[option]}") if option in paths else line)
        return b"".join(line + b"\n" for line in lines)


def _is_readable_file(path: Path) -> bool:
    """Tell whether there is a file at a path, which may lead through someone else's home directory."""
    try:
        return path.is_file()
    except OSError:
        return False
