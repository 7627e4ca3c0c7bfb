"""A Kaldi data directory: who spoke what, and where the features are."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_vtln.arrays import Array
from kaldi_vtln.atomic import new_files
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.archive_marks import MARK_FILE, write_marks
from kaldi_vtln.formats.kaldi.records import Write, staged_archive
from kaldi_vtln.formats.kaldi.text import read_table, words, write_table
from kaldi_vtln.keys import by_speaker, kaldi_sorted

_VOLUME_COMMAND = b"sox --vol"  # by which perturb_data_dir_volume.sh itself knows its work


@dataclass(frozen=True)
class DataDir:
    """The path of a data directory, with its speakers and their utterances."""

    path: Path
    utt2spk: dict[str, str]
    spk2utt: dict[str, list[str]]  # speakers and utterances both in Kaldi's order
    has_speakers: bool = True  # if not, each utterance is its own speaker

    def optional_table(self, name: str) -> dict[str, str]:
        """Read one of the directory's text tables. A table that is not there is empty."""
        return read_table(self.path / name, allow_empty=True) if (self.path / name).exists() else {}


def ids_in_speaker_order(spk2utt: dict[str, list[str]]) -> dict[str, str]:
    """Give each utterance an id that sorts as its speaker does, as Kaldi's scripts need.

    The ids stay as they are if they do so already. Otherwise, as may be with a folder's file names, each gets
    its speaker's id in front.
    """
    for separator in ("", "-", "!"):
        ids = {
            key: f"{speaker}{separator}{key}" if separator else key
            for speaker in spk2utt
            for key in spk2utt[speaker]
        }
        if list(ids.values()) == kaldi_sorted(set(ids.values())):
            break
    return ids


def is_split(name: str) -> bool:
    """Tell whether this is a name that `utils/split_data.sh` gives to a directory of parts."""
    return name.startswith("split") and name.removeprefix("split").removesuffix("utt").isdigit()


def recomputed_by_kaldi(*, has_features: bool) -> list[str]:
    """List, as patterns, the files that Kaldi's scripts write in the ordinary use of a data directory.

    Unless the directory was written with features, computing those is ordinary use too.
    """
    patterns = ["cmvn.scp", "vad.scp", "data/cmvn_*", "data/vad_*"]
    patterns += ["utt2dur", "reco2dur", "utt2num_frames", "frame_shift"]
    return patterns if has_features else [*patterns, "feats.scp", "conf/*"]


def was_changed_by_kaldi(old: Path, new: Path) -> bool:
    """Tell whether Kaldi's utilities explain how a data directory's table differs from its `new` version.

    `perturb_data_dir_volume.sh` puts sox into `wav.scp`. `fix_data_dir.sh` sorts, respaces and drops rows,
    and leaves a copy of each table in `.backup/`.
    """
    if not (old.is_file() and new.is_file()):
        return False
    return _was_perturbed(old, new) or _was_only_tidied(old, new)


def _was_perturbed(old: Path, new: Path) -> bool:
    """Tell whether a table is a `wav.scp` that scales the volume, where the `new` one does not."""
    if old.name != "wav.scp":
        return False
    return _VOLUME_COMMAND in old.read_bytes() and _VOLUME_COMMAND not in new.read_bytes()


def _was_only_tidied(old: Path, new: Path) -> bool:
    """Tell whether `fix_data_dir.sh` has been run on a table, and it has no row that the `new` one lacks."""
    if not (old.parent / ".backup" / old.name).is_file():
        return False
    # Where utt2spk has lost rows, those of spk2utt are shorter. Offsets in feats.scp vary from run to run.
    num_columns = 1 if old.name in ("spk2utt", "feats.scp") else None

    def rows(table: Path) -> set[bytes]:
        return {b" ".join(line.split()[:num_columns]) for line in table.read_bytes().splitlines()}

    return rows(old) <= rows(new)


def invert_spk2utt(spk2utt: dict[str, list[str]], source: str | Path) -> dict[str, str]:
    """Turn `spk2utt` into `utt2spk`. An utterance that is listed twice is an error in `source`."""
    utt2spk: dict[str, str] = {}
    for speaker, utterances in spk2utt.items():
        for utterance in utterances:
            if utterance in utt2spk:
                raise VtlnError(f"{source}: duplicate utterance {utterance}")
            utt2spk[utterance] = speaker
    return utt2spk


def _read_utt2spk(path: Path) -> dict[str, str]:
    """Read each utterance's speaker from a data directory's `utt2spk`, or else from its `spk2utt`."""
    if (path / "utt2spk").exists():
        utt2spk = read_table(path / "utt2spk")
        for speaker in set(utt2spk.values()):
            if len(words(speaker)) > 1:
                raise VtlnError(f"{path / 'utt2spk'}: '{speaker}' is more than one speaker id")
        return utt2spk
    if (path / "spk2utt").exists():
        table = read_table(path / "spk2utt")
        return invert_spk2utt({key: words(row) for key, row in table.items()}, path / "spk2utt")
    raise VtlnError(f"{path} has no utt2spk to say who speaks; without one, use `per_utt`")


def read_data_dir(path: Path, *, needs_speakers: bool = True, index: str = "feats.scp") -> DataDir:
    """Read the speakers and utterances of a data directory, refusing one that has warps of its own.

    Speakers come from `utt2spk`, as they do when Kaldi applies a transform, or else from `spk2utt`. `index`
    names the table of utterances, which must exist. Without `needs_speakers`, a directory that names no
    speakers gets one for each utterance.
    """
    if not path.is_dir():
        raise VtlnError(f"{path}: no such data directory, folder or file")
    for name in ("spk2warp", "utt2warp"):
        if (path / name).exists():
            raise VtlnError(
                f"{path} has a {name}, which steps/make_mfcc.sh applies, so it is already warped; "
                "use the directory of unwarped features"
            )
    if not (path / index).exists():
        raise VtlnError(f"{path} has no {index}, no wav.scp and no sound files")
    has_speakers = needs_speakers or (path / "utt2spk").exists() or (path / "spk2utt").exists()
    utt2spk = _read_utt2spk(path) if has_speakers else {key: key for key in read_table(path / index)}
    if not utt2spk:
        raise VtlnError(f"{path} has no utterances")
    return DataDir(path, utt2spk, by_speaker(utt2spk), has_speakers)


class DataDirWriter:
    """The contents of a data directory that `write_data_dir` is writing.

    Attributes:
        stage: Where the files are until they are all finished. A caller may add others there.
        write_feats: Writes an utterance's features at once.
        tables: The text tables, by file name. The caller must add `utt2spk`.
        stats: The CMVN statistics, by speaker.
        normalised_by: If it is not empty, the features are marked as normalised, with this record.
    """

    def __init__(self, stage: Path, write_feats: Write) -> None:
        self.stage, self.write_feats = stage, write_feats
        self.tables: dict[str, dict[str, str]] = {}
        self.stats: dict[str, Array] = {}
        self.normalised_by: dict[str, Any] = {}


@contextmanager
def write_data_dir(
    path: Path,
    *,
    owned: Collection[str],
    claim: str,
    marker: str = "feats.scp",
    unguarded: Collection[str] = (),
    compress: bool = False,
) -> Iterator[DataDirWriter]:
    """Yield a writer to fill, and make a data directory of it if the block succeeds.

    Every table comes out sorted, and `spk2utt` is added. `owned`, `claim`, `marker` and `unguarded` are those
    of `new_files`. With `compress`, the features are stored as compressed matrices.
    """
    with new_files(
        path,
        owned=owned,
        marker=marker,
        claim=claim,
        unguarded=[*unguarded, *filter(is_split, owned), MARK_FILE],
        recomputed=recomputed_by_kaldi(has_features=marker == "feats.scp"),
        is_routine_change=was_changed_by_kaldi,
    ) as stage:
        with staged_archive(stage, "feats", final_dir=path, compress=compress) as write:
            new = DataDirWriter(stage, write)
            yield new
        if feats := read_table(stage / "feats.scp"):
            write_table(stage / "feats.scp", feats)
            if new.normalised_by:
                write_marks([stage / "feats.ark"], new.normalised_by)
        else:
            (stage / "feats.scp").unlink()
            (stage / "feats.ark").unlink()
        if new.stats:
            with staged_archive(stage, "cmvn", final_dir=path) as write:
                for speaker in kaldi_sorted(new.stats):
                    write(speaker, new.stats[speaker])
        spk2utt = {speaker: " ".join(keys) for speaker, keys in by_speaker(new.tables["utt2spk"]).items()}
        for name, table in (new.tables | {"spk2utt": spk2utt}).items():
            write_table(stage / name, table)
