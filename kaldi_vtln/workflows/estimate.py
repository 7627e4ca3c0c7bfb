"""`train` and `estimate`."""

from dataclasses import dataclass, field
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation import accumulators
from kaldi_vtln.estimation.accumulators import Accumulator
from kaldi_vtln.estimation.options import Options, TrainOptions
from kaldi_vtln.estimation.reference import Voice
from kaldi_vtln.estimation.training import Training
from kaldi_vtln.kaldi.system import System
from kaldi_vtln.progress import log
from kaldi_vtln.workflows.corpus import Corpus
from kaldi_vtln.workflows.inputs import check_output, open_inputs
from kaldi_vtln.workflows.labelling import Labelling
from kaldi_vtln.workflows.labels import tree_signature
from kaldi_vtln.workflows.plans import choose_plan
from kaldi_vtln.workflows.results import write_results
from kaldi_vtln.workflows.sources import FrontEndSource, LabelSource
from kaldi_vtln.workflows.stores import REFERENCE_FILE, holds_trained_reference, load_voice, save_voice


@dataclass(frozen=True)
class Request:
    data: Path
    out_dir: Path
    options: Options = field(default_factory=Options)
    train_options: TrainOptions = field(default_factory=TrainOptions)
    front_end: FrontEndSource = field(default_factory=FrontEndSource)
    labels: LabelSource = field(default_factory=LabelSource)
    vtln_dir: Path | None = None
    model_dir: Path | None = None
    lvtln: Path | None = None
    per_utt: bool = False
    num_workers: int = 1
    is_part: bool = False


def start_training(
    corpus: Corpus, options: Options, train_options: TrainOptions, labelling: Labelling | None = None
) -> Training:
    assert corpus.front_end is not None
    voice = Voice(corpus.front_end, options, train_options)
    if labelling is None:
        return Training.start(voice)
    voice.tree_signature = tree_signature(labelling.model.transitions)
    vowels = labelling.mark_vowels() if options.search == "formant" else None
    return Training.start(voice, num_pdfs=len(labelling.model.mixtures.first_gaussian) - 1, vowels=vowels)


def accumulate(training: Training, corpus: Corpus, *, num_workers: int = 1) -> Accumulator:
    parts = corpus.map(
        lambda speakers: training.accumulate(speakers, corpus.extractor),
        what=f"training, pass {training.passes + 1}",
        num_workers=num_workers,
    )
    return accumulators.merge(parts)


def finish_training(training: Training, corpus: Corpus, *, num_workers: int = 1) -> Voice:
    while training.stages:
        training.update(accumulate(training, corpus, num_workers=num_workers))
    return training.voice


def estimate(request: Request, *, train: bool = False) -> None:
    """With `train`, or with no target, the data's own voice is learned first and saved with the results."""
    labels, options = request.labels, request.options
    systems = [System(path) for path in (request.model_dir, labels.ali_dir) if path]
    read_only = [
        request.data,
        request.vtln_dir,
        labels.lang,
        *(d for s in systems for d in (s.path, s.model_dir)),
    ]
    check_output(request.out_dir, read_only)
    if request.lvtln and (request.vtln_dir or not labels.ali_dir):
        raise VtlnError(
            "--lvtln needs --ali-dir and --lang, for the system that it was trained with, and no --vtln-dir"
        )
    if request.model_dir and labels.ali_dir:
        raise VtlnError(
            "give --model-dir or --ali-dir, not both: with alignments, trans.ark is for their system"
        )
    incidental = not (train or request.vtln_dir or labels.ali_dir)
    if incidental and holds_trained_reference(request.out_dir):
        raise VtlnError(
            f"{request.out_dir} holds a reference from `train`, which this would replace; "
            f"use it with --vtln-dir={request.out_dir} and name another output directory"
        )
    train = train or incidental
    if not train and request.train_options != TrainOptions():
        log.warning("the options for training a reference have no effect here, as nothing is trained")
    voice = load_voice(request.vtln_dir) if request.vtln_dir else None
    system = System(request.model_dir) if request.model_dir else None
    front_end = None if request.lvtln else request.front_end
    with open_inputs(
        request.data, front_end, labels, options, per_utt=request.per_utt, reread=train
    ) as inputs:
        corpus = inputs.corpus
        corpus.is_part = request.is_part
        if train:
            training = start_training(corpus, options, request.train_options, inputs.labelling)
            voice = finish_training(training, corpus, num_workers=request.num_workers)
        elif voice and corpus.front_end:
            voice.check_front_end(corpus.front_end, str(request.vtln_dir))
            if voice.options.warp_function != options.warp_function:
                log.warning(
                    "%s was trained with --warp-function=%s", request.vtln_dir, voice.options.warp_function
                )
        plan = choose_plan(
            corpus, options, voice=voice, labelling=inputs.labelling, system=system, lvtln=request.lvtln
        )
        header = plan.header(corpus, voice, inputs.extractor.framing if inputs.extractor else None)
        with write_results(request.out_dir, header, with_reference=train) as writer:
            for result in plan.run(corpus, num_workers=request.num_workers):
                writer.add(result)
            inputs.stack.close()
            writer.totals |= corpus.tally.totals()
            if train and voice:
                save_voice(writer.stage / REFERENCE_FILE, voice, incidental=incidental)
    log.info("wrote %d transforms to %s, from %s", len(corpus.keys), request.out_dir, corpus.tally)
