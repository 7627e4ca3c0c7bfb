"""Training and estimation in pieces, for Kaldi's job runners: accumulate, sum, update, and merge."""

from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation import accumulators
from kaldi_vtln.estimation.accumulators import Accumulator
from kaldi_vtln.estimation.training import Training
from kaldi_vtln.kaldi.datadir import is_split
from kaldi_vtln.kaldi.records import read_matrix, read_vector
from kaldi_vtln.kaldi.scanner import encode
from kaldi_vtln.kaldi.tables import read_archives
from kaldi_vtln.progress import log
from kaldi_vtln.workflows import stores
from kaldi_vtln.workflows.estimate import Request, accumulate, start_training
from kaldi_vtln.workflows.inputs import check_output, open_inputs
from kaldi_vtln.workflows.results import ARCHIVES, TRANSFORMS, Result, read_summary, write_results
from kaldi_vtln.workflows.sources import FrontEndSource, LabelSource
from kaldi_vtln.workflows.tally import Tally, failure, is_failure

_STATE, _ACCUMULATOR = "training state", "accumulator"


def _save_state(path: Path, training: Training, job: dict[str, Any]) -> None:
    meta, arrays = stores.pack_voice(training.voice)
    progress = {item.name: getattr(training, item.name) for item in fields(training) if item.name != "voice"}
    stores.save(path, _STATE, meta | {"progress": progress, "job": job}, arrays)


def _load_state(path: Path) -> tuple[Training, dict[str, Any]]:
    with stores.load(path, _STATE) as (meta, arrays):
        training = Training(stores.unpack_voice(meta, arrays), **meta["progress"])
        if not training.stages:
            raise VtlnError(f"{path} is the state of a training that has finished")
        return training, meta["job"]


def _stamp(training: Training) -> str:
    """Tells one state from another, so that an accumulator from a different pass is not taken."""
    return f"{training.passes} {training.log_likelihood!r}"


def train_init(request: Request, state_out: Path) -> None:
    source, labels = request.front_end, request.labels
    with open_inputs(request.data, source, labels, request.options, per_utt=request.per_utt) as inputs:
        training = start_training(inputs.corpus, request.options, request.train_options, inputs.labelling)
        job = {
            name: {
                key: str(value.absolute()) if isinstance(value, Path) else value
                for key, value in vars(item).items()
            }
            for name, item in (("front_end", source), ("labels", labels))
        }
    _save_state(state_out, training, job | {"per_utt": request.per_utt, "num_keys": len(inputs.corpus.keys)})


def train_accumulate(
    state: Path, data: Path, acc_out: Path, *, ali: str | None, post: str | None, num_workers: int
) -> None:
    training, job = _load_state(state)

    def restored(kind: Any, values: dict[str, Any]) -> Any:
        return kind(
            **{f.name: f.metadata["type"](values[f.name]) for f in fields(kind) if values[f.name] is not None}
        )

    source, labels = restored(FrontEndSource, job["front_end"]), restored(LabelSource, job["labels"])
    labels = replace(labels, ali=ali, post=post) if ali or post else labels
    with open_inputs(data, source, labels, training.voice.options, per_utt=job["per_utt"]) as inputs:
        assert inputs.corpus.front_end is not None
        training.voice.check_front_end(inputs.corpus.front_end, str(state))
        if inputs.labelling and training.vowels:
            inputs.labelling.mark_vowels(training.vowels)
        inputs.corpus.is_part = True
        total = accumulate(training, inputs.corpus, num_workers=num_workers)
    total |= {name: np.array(count) for name, count in inputs.corpus.tally.totals().items()}
    stores.save(acc_out, _ACCUMULATOR, {"stamp": _stamp(training)}, total)
    log.info("accumulated pass %d from %s", training.passes + 1, inputs.corpus.tally)


def _sum(paths: list[Path]) -> tuple[str, Accumulator]:
    stamps = []

    def read() -> Iterator[Accumulator]:
        for path in paths:
            with stores.load(path, _ACCUMULATOR) as (meta, arrays):
                stamps.append(meta["stamp"])
            if stamps[-1] != stamps[0]:
                raise VtlnError(f"{path} and {paths[0]} were accumulated with different training states")
            yield arrays

    total = accumulators.merge(read())
    if len(set(total["keys"].tolist())) < len(total["keys"]):
        raise VtlnError(
            "a speaker is in more than one accumulator; split the data by speaker, and give each once"
        )
    return stamps[0], total


def train_sum(acc_out: Path, paths: list[Path]) -> None:
    stamp, total = _sum(paths)
    stores.save(acc_out, _ACCUMULATOR, {"stamp": stamp}, total)


def train_update(state: Path, acc: Path, state_out: Path, vtln_dir: Path) -> bool:
    """Say whether training is over, in which case `vtln_dir` has the reference."""
    training, job = _load_state(state)
    stamp, total = _sum([acc])
    if stamp != _stamp(training):
        raise VtlnError(f"{acc} was not accumulated with {state}")
    if len(total["keys"]) != job["num_keys"]:
        raise VtlnError(f"{acc} covers {len(total['keys'])} speakers of {job['num_keys']}; a job is missing")
    counts = {name: int(total[name]) for name in Tally().totals()}
    if is_failure(counts):
        raise failure(counts, "the training data")
    training.update(total)
    if not training.stages:
        vtln_dir.mkdir(parents=True, exist_ok=True)
        stores.save_voice(vtln_dir / stores.REFERENCE_FILE, training.voice)
    _save_state(state_out, training, job)
    return not training.stages


def _stored_results(directory: Path, summary: dict[str, Any]) -> Iterator[Result]:
    readers = {
        name: read_archives([directory / f"{name}.ark"], read_matrix if name in TRANSFORMS else read_vector)
        for name in ARCHIVES
        if (directory / f"{name}.ark").exists()
    }
    for number, (key, facts) in enumerate(summary["speakers"].items(), 1):
        arrays = {}
        for name, reader in readers.items():
            found, arrays[name] = next(reader, (None, None))  # type: ignore[assignment]
            if found != key:
                raise VtlnError(f"{directory / name}.ark lacks {key}, which its summary lists")
        if number == len(summary["speakers"]):  # now, so that one job's files are open at a time
            for reader in readers.values():
                reader.close()
        yield Result(key, facts, arrays)


def merge(out_dir: Path, job_dirs: list[Path]) -> None:
    check_output(out_dir, [*job_dirs])
    summaries = [read_summary(directory) for directory in job_dirs]
    header = {name: value for name, value in summaries[0].items() if name not in ("speakers", "totals")}
    for directory, summary in zip(job_dirs, summaries, strict=True):
        if differing := [name for name in header if name != "data" and summary.get(name) != header[name]]:
            raise VtlnError(f"{directory} and {job_dirs[0]} were estimated with different {differing[0]}")
    first = Path(header.get("data", ""))
    if is_split(first.parent.name):
        header["data"] = str(first.parent.parent)
    counts = {name: sum(summary["totals"].get(name, 0) for summary in summaries) for name in Tally().totals()}
    if is_failure(counts):
        raise failure(counts, header.get("data", "the jobs"))
    results = list(map(_stored_results, job_dirs, summaries))
    order = sorted((encode(key), job) for job, summary in enumerate(summaries) for key in summary["speakers"])
    with write_results(out_dir, header) as writer:
        last = None
        for _, job in order:
            result = next(results[job])
            if result.key == last:
                raise VtlnError(f"duplicate key {last}: it is in more than one of the jobs' directories")
            writer.add(result)
            last = result.key
        writer.totals |= counts
    log.info("merged %d transforms into %s", writer.totals["transforms"], out_dir)
