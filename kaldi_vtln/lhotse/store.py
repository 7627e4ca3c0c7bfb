"""Storing normalised features, in this process or in jobs."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

from lhotse import CutSet
from lhotse.cut import Cut
from lhotse.features.io import FeaturesWriter
from lhotse.utils import fastcopy

from kaldi_vtln.api.transforms import Transforms, check_transforms
from kaldi_vtln.atomic import new_files
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.lhotse.custom_fields import key_of
from kaldi_vtln.lhotse.executors import Jobs
from kaldi_vtln.lhotse.extractors import ExtractorLike
from kaldi_vtln.lhotse.faults import checked_cuts
from kaldi_vtln.lhotse.feature_folder import FeatureFolder, new_writer_name
from kaldi_vtln.lhotse.held_data import (
    ADDED_BY_READER,
    SHARD_ORIGIN,
    with_data,
    with_places,
    without_held_data,
)
from kaldi_vtln.lhotse.normalise import stored_cuts
from kaldi_vtln.lhotse.parts import (
    check_finite,
    check_shards,
    has_lines,
    input_files_behind,
    shar_dirs_behind,
    tars_behind,
)
from kaldi_vtln.lhotse.spans import spans_of
from kaldi_vtln.progress import log

# Seconds of cuts in a task, each of which writes a file. A lazy set's length is not known, so the first tasks
# are small enough for any set to be shared out, and each round of them is twice as large. Chosen by hand.
_FIRST_TASK_SECONDS = 15
_MOST_TASK_SECONDS = 3600


def _tasks(
    cuts: Iterable[Cut], transforms: Transforms, num_jobs: int
) -> Iterator[tuple[int, list[Cut], Transforms]]:
    """Give the number of each task, its cuts, and the transforms of just their speakers."""
    tars, number, seconds = tars_behind(cuts), 0, 0.0
    batch: list[Cut] = []

    def task() -> tuple[int, list[Cut], Transforms]:
        keys = {key_of(span, transforms) for cut in batch for span in spans_of(cut)}
        return number, batch, transforms.subset(key for key in keys if key in transforms)

    for cut in checked_cuts(cuts):
        batch.append(with_places(cut, tars))
        seconds += cut.duration
        if seconds >= min(_FIRST_TASK_SECONDS << (number // num_jobs), _MOST_TASK_SECONDS):
            yield task()
            number, batch, seconds = number + 1, [], 0.0
    if batch:
        yield task()


def _store(
    folder: FeatureFolder, extractor: ExtractorLike | None, task: tuple[int, list[Cut], Transforms]
) -> tuple[str, list[Cut]]:
    """Store one task's features, and give their writer's name and the new cuts. This is what a job does."""
    number, cuts, transforms = task
    name = new_writer_name(number)
    with folder.writer(name) as writer:
        return name, list(stored_cuts(cuts, transforms, writer, extractor))


def _stored_in(
    folder: FeatureFolder,
    cuts: Iterable[Cut],
    transforms: Transforms,
    extractor: ExtractorLike | None,
    jobs: Jobs | None,
    names: set[str],
) -> Generator[Cut, None, None]:
    """Give the new cuts in order as they are stored, and add the name of each writer to `names`."""
    if not jobs:
        names.add(name := new_writer_name(0))
        with folder.writer(name) as writer:
            yield from stored_cuts(checked_cuts(cuts), transforms, writer, extractor)
        return
    with closing(jobs.map(partial(_store, folder, extractor), _tasks(cuts, transforms, jobs.count))) as done:
        for name, batch in done:
            names.add(name)
            yield from batch


def write_manifest(cuts: Iterable[Cut], path: Path, origin: str) -> int:
    """Write cuts as they come, without the data that they held in `origin`, and give their number."""
    count, is_stripped = 0, False

    def plain() -> Iterator[Cut]:
        nonlocal count, is_stripped
        for whole in cuts:
            cut = without_held_data(whole)
            count, is_stripped = count + 1, is_stripped or cut is not whole
            if SHARD_ORIGIN in (custom := cut.custom or {}):  # a `Path`, which JSON cannot hold
                cut = fastcopy(cut, custom={k: v for k, v in custom.items() if k not in ADDED_BY_READER})
            yield cut

    CutSet(plain() if has_lines(path) else list(plain())).to_file(path)
    if is_stripped:
        log.warning("%s leaves out the audio and custom arrays that are inside %s", path.name, origin)
    return count


def store_normalised(
    cuts: Iterable[Cut],
    transforms: Transforms,
    writer: FeaturesWriter | Path | str,
    extractor: ExtractorLike | None = None,
    *,
    storage_type: type[FeaturesWriter] | None = None,
    manifest_path: Path | str | None = None,
    executor: Any = None,
    num_jobs: int | None = None,
) -> CutSet:
    """Write the cuts' normalised features.

    Args:
        cuts: A `CutSet`, or any finite iterable of cuts.
        transforms: The speakers' transforms, from `estimate`.
        writer: Any of lhotse's writers of features, already open; or, with `storage_type`, a directory in
            which a new folder is made. Jobs cannot share an open writer, so they write as it would, but in a
            new folder beside it.
        extractor: What computes the features of cuts that have none.
        storage_type: With a directory, the class of writer, such as `LilcomChunkyWriter`.
        manifest_path: A `.jsonl` or `.jsonl.gz` file to write the new cuts to, so that they are never all
            in memory. The result is then lazy.
        executor: As for `estimate`.
        num_jobs: As for `estimate`.

    Returns:
        Cuts with the new features and their warps, in the same order. As in lhotse, a mixed cut becomes a
        `MonoCut`.

    Example:
        with LilcomChunkyWriter("fbank_vtln") as writer:
            normalised = vtln.store_normalised(cuts, cut_transforms, writer)
    """
    check_transforms(transforms)
    check_finite(cuts)
    check_shards(cuts)
    _check_destination(writer, storage_type, manifest_path)
    _check_outside_inputs(cuts, writer, manifest_path)
    with ExitStack() as stack:
        jobs = Jobs.chosen(executor, num_jobs, stack)
        if isinstance(writer, FeaturesWriter) and not jobs:
            stored = stored_cuts(checked_cuts(cuts), transforms, writer, extractor)
        else:
            folder = FeatureFolder.of(writer, storage_type)
            names = stack.enter_context(folder.made())
            unclosed = _stored_in(folder, cuts, transforms, extractor, jobs, names)
            stored = stack.enter_context(closing(unclosed))
        if manifest_path is None:
            return CutSet.from_cuts(map(with_data, stored))
        manifest = Path(manifest_path)
        with new_files(manifest.parent, owned=[], marker=manifest.name) as stage:
            write_manifest(stored, stage / manifest.name, "the cuts")
    return CutSet.from_jsonl_lazy(manifest)


def _check_destination(writer: object, storage_type: object, manifest_path: Path | str | None) -> None:
    """Refuse arguments of `store_normalised` that do not say where to write, before any work is done."""
    if not isinstance(writer, FeaturesWriter if storage_type is None else (str, Path)):
        raise VtlnError(
            "expected an open writer, such as NumpyFilesWriter(path), or else a path and a `storage_type`, "
            f"not {writer!r} with `storage_type`={storage_type!r}"
        )
    if storage_type is not None and not (
        isinstance(storage_type, type) and issubclass(storage_type, FeaturesWriter)
    ):
        raise VtlnError(
            f"`storage_type` is a class of writer, such as LilcomChunkyWriter, not {storage_type!r}"
        )
    if manifest_path is None:
        return
    if not has_lines(manifest_path):
        raise VtlnError(f"`manifest_path` must end in .jsonl or .jsonl.gz, unlike {manifest_path}")
    kind = writer if isinstance(writer, FeaturesWriter) else storage_type
    if getattr(kind, "name", "").startswith("memory"):
        raise VtlnError("a manifest cannot hold features that are kept in memory; use a writer of files")


def _check_outside_inputs(cuts: Iterable[Cut], writer: object, manifest_path: Path | str | None) -> None:
    """Refuse to write over the cuts' own manifests, and warn of writing into their Shar directory.

    lhotse takes everything in such a directory for a shard, so it can then no longer open the corpus.
    """
    if manifest_path and Path(manifest_path).resolve() in map(Path.resolve, input_files_behind(cuts)):
        raise VtlnError(f"{manifest_path} is an input, and inputs are never written to; name a new manifest")
    outputs = [Path(each).resolve() for each in (writer, manifest_path) if isinstance(each, (str, Path))]
    for directory in shar_dirs_behind(cuts):
        if any(output.is_relative_to(directory.resolve()) for output in outputs):
            log.warning(
                "writing into the Shar directory %s, which lhotse cannot open again while it holds anything "
                "but shards; put the features and the manifest outside it",
                directory,
            )
