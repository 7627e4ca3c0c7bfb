"""`train` and `estimate`."""

import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldi_vtln.api.normaliser import Normaliser, towards_gaussians, towards_model, towards_reference
from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.cli.request import Request, parse_request
from kaldi_vtln.datasets.alignments import Alignments
from kaldi_vtln.datasets.output_dir.directory import OutputDir, check_output, write_output_dir
from kaldi_vtln.datasets.request import TargetOptions
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.evidence.sources import search_of
from kaldi_vtln.evaluation.report.terminal import warp_table
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.progress import log
from kaldi_vtln.speech.dataset import Corpus
from kaldi_vtln.targets.kaldi_system import System, target_system
from kaldi_vtln.targets.reference_files import REFERENCE_FILE, holds_trained_reference, save_reference
from kaldi_vtln.targets.voices import VOICES, built_in, for_front_end

_FEWEST_SPEAKERS = 10  # to learn an average voice from; fewer would absorb each other's differences


def train(parser: Parser) -> None:
    """Learn a reference voice from features or audio, and write the transforms of its own speakers.

    e.g.: kaldi-vtln train data/train exp/vtln
    """
    request, args = parse_request(parser, "vtln-dir")
    run_estimate(request, args.vtln_dir, train=True)


def estimate(parser: Parser) -> None:
    """Estimate each speaker's transform: towards a voice, a reference, a Kaldi model, or their own average.

    <data-dir> may also be a corpus of audio as it ships, a manifest of sound files, or one sound file.

    e.g.: kaldi-vtln estimate --target=adults recordings warps
          kaldi-vtln estimate --vtln-dir=exp/vtln data/test exp/vtln_test
          kaldi-vtln estimate --ali-dir=exp/tri1_ali --lang=data/lang data/train exp/tri1_vtln
          kaldi-vtln estimate --target=model --model-dir=exp/tri1 --lang=data/lang data/test exp/vtln_test
          kaldi-vtln estimate --target=model --model-dir=english_mfa.zip recordings warps
    """
    parser.option("part", bool, "this is one job: `merge` is left to fail if most is bad", default=False)
    request, args = parse_request(parser, "out-dir", "target", "vtln_dir", "lvtln")
    if args.lvtln and (args.vtln_dir or not args.ali_dir):
        raise VtlnError("--lvtln needs the --ali-dir and --lang of its own system, and no --vtln-dir")
    request = replace(request, is_part=args.part, front_end=None if args.lvtln else request.front_end)
    run_estimate(request, args.out_dir, lang=vars(args).get("target_lang"))
    if sys.stdout.isatty():
        print(warp_table(OutputDir(args.out_dir)))


def _normaliser(
    corpus: Corpus,
    options: Options,
    target: TargetOptions,
    reference: Any,
    system: System | None,
    alignments: Alignments | None,
) -> Normaliser:
    """There is a `ReferenceModel`, or alignments, or both."""
    if alignments is None:
        return towards_reference(reference, options, system, source=corpus.source)
    system = alignments.system
    if reference is None or search_of(options).model:
        return towards_model(corpus, system, alignments.silence, options, reference, target.lvtln)
    if reference.pdfs and reference.tree_signature != alignments.classes.tree_signature:
        raise VtlnError(f"{system.model_path} is not the model whose alignments trained the reference")
    return towards_reference(reference, options, system, labelled=True, source=corpus.source)


def _is_too_few(corpus: Corpus, request: Request) -> bool:
    """For audio only, and only if nothing in the request is about training."""
    wants_training = search_of(request.options).model or request.train_options != TrainOptions()
    return corpus.source.computed and len(corpus.spk2utt) < _FEWEST_SPEAKERS and not wants_training


def run_estimate(request: Request, out_dir: Path, *, train: bool = False, lang: Path | None = None) -> None:
    """With `train`, or with no target, the data's own voice is learned first and saved with the results.

    `lang` goes with the request's `model_dir`, where that is the target.
    """
    labels, options, target = request.labels, request.options, request.target
    vtln_dir = target.vtln_dir
    model = target_system(target.model_dir, lang) if target.target == "model" else None
    systems = (
        [model[0]] if model else [System.open(path) for path in (target.model_dir, labels.ali_dir) if path]
    )
    read_only = [path for system in systems for path in (system.path, system.model_dir)]
    check_output(out_dir, [request.data, vtln_dir, labels.lang, lang, *read_only])
    if len(systems) > 1:
        raise VtlnError("give --model-dir or --ali-dir, not both: trans.ark is for the alignments' system")
    system = next(iter(systems), None)
    request = request.for_system(system)
    voice = None if model else target.target
    incidental = not (train or vtln_dir or labels.ali_dir or target.target)
    if incidental and holds_trained_reference(out_dir):
        raise VtlnError(
            f"{out_dir} holds a reference from `train`, which this would replace; "
            f"use it with --vtln-dir={out_dir} and name another output directory"
        )
    train = train or incidental
    share = request.train_options.speech_share
    if not train and request.train_options != (TrainOptions(speech_share=share) if model else TrainOptions()):
        log.warning("the options for training a reference have no effect here, as nothing is trained")
    reference = target.reference
    vowels = list(map(str, getattr(search_of(options).model_in(reference), "vowels", ())))
    with ExitStack() as stack:
        corpus, alignments = request.open(stack, reread=train, vowels=vowels or None)
        if incidental and _is_too_few(corpus, request):
            voice, train = VOICES[0], False
            log.info("these are too few speakers to learn their average voice, so the target is '%s'", voice)
        if voice:
            reference = built_in(voice, corpus.front_end)
        elif train:
            reference = request.start_training(corpus, alignments).finish(corpus, request.num_workers)
        elif reference:
            reference = for_front_end(reference, corpus.front_end, str(vtln_dir))
            if (function := reference.options.warp_function) != options.warp_function:
                log.warning("%s was trained with --warp-function=%s", vtln_dir, function)
        if model:
            normaliser = towards_gaussians(*model, corpus.front_end, options, corpus.source, share)
        else:
            normaliser = _normaliser(corpus, options, target, reference, system, alignments)
        with write_output_dir(
            out_dir, normaliser.header(corpus), with_reference=train or incidental
        ) as writer:
            for result in normaliser.run(corpus, num_workers=request.num_workers):
                writer.add(result)
            stack.close()
            writer.totals |= corpus.tally.totals()
            if train and reference:
                save_reference(writer.stage / REFERENCE_FILE, reference, incidental=incidental)
    log.info("wrote %d transforms to %s, from %s", len(corpus.keys), out_dir, corpus.tally)
