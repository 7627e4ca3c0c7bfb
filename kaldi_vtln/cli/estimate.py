"""The `train` and `estimate` commands, and the options that they share with those for jobs and stages."""

import argparse
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from kaldi_vtln.cli.input_kinds import has_own_front_end, kind_of, open_dataset
from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.datasets.alignments import Alignments
from kaldi_vtln.datasets.output_dir.reader import OutputDir
from kaldi_vtln.datasets.output_dir.writer import check_output, write_output_dir
from kaldi_vtln.datasets.request import FrontEndOptions, LabelOptions, Request, SpeakerOptions, TargetOptions
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.evidence.sources import SEARCHES, search_of
from kaldi_vtln.evaluation.report.terminal import warp_table
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.progress import counted, log
from kaldi_vtln.speech.dataset import Dataset
from kaldi_vtln.targets.kaldi_system import System, target_system
from kaldi_vtln.targets.reference_files import REFERENCE_FILE, holds_trained_reference, save_reference
from kaldi_vtln.targets.reference_model import ReferenceModel
from kaldi_vtln.targets.resolve import TargetChoice, resolve_target
from kaldi_vtln.targets.voices import VOICES
from kaldi_vtln.training.trainer import Training


def train(parser: Parser) -> None:
    """Learn a reference voice, which is the average voice of some speakers, from their features or audio.

    <data-dir> is a Kaldi data directory, a corpus of audio, or a manifest of lhotse's cuts. It needs no
    transcripts. <vtln-dir> gets the reference, for `estimate --vtln-dir`, and these speakers' own transforms.

    e.g.: kaldi-vtln train data/train exp/vtln
    """
    request, args = parse_request(parser, "vtln-dir")
    run_estimate(request, args.vtln_dir, train=True)


def estimate(parser: Parser) -> None:
    """Find each speaker's warp, and the transform that moves their voice towards a target.

    <data-dir> is a corpus of audio, one sound file, a Kaldi data directory, or a manifest of sound files or
    of lhotse's cuts. <out-dir> gets the results, for `apply`, `warp-model` and `report`.

    The default target is the speakers' own average voice, or `adults` for audio of fewer than ten speakers.

    e.g.: kaldi-vtln estimate --target=adults recordings warps
          kaldi-vtln estimate --target=model --model-dir=vosk-model recordings warps
          kaldi-vtln estimate --vtln-dir=exp/vtln data/test exp/vtln_test
          kaldi-vtln estimate --ali-dir=exp/tri1_ali --lang=data/lang data/train exp/tri1_vtln
          kaldi-vtln estimate --target=model --model-dir=exp/tri1 --lang=data/lang data/test exp/vtln_test
          kaldi-vtln estimate --target=model --model-dir=english_mfa.zip recordings warps
    """
    parser.option(
        "part",
        bool,
        "run as one job of several, and leave it to `merge` to fail if most utterances are bad",
        default=False,
    )
    request, args = parse_request(parser, "out-dir", "target", "vtln_dir", "lvtln")
    if args.lvtln and (args.vtln_dir or not args.ali_dir):
        raise VtlnError("--lvtln needs the --ali-dir and --lang of its own system, and no --vtln-dir")
    request = replace(request, is_part=args.part, front_end=None if args.lvtln else request.front_end)
    run_estimate(request, args.out_dir, lang=vars(args).get("target_lang"))
    if sys.stdout.isatty():
        print(warp_table(OutputDir(args.out_dir)))


def add_options(parser: Parser) -> None:
    """Add the options of estimation and training, except those that name the target."""
    parser.option("per-utt", bool, "find a transform for each utterance, not for each speaker", default=False)
    parser.option("num-threads", int, "how many cores to use", default=1)
    parser.options_of(SpeakerOptions, "a folder of audio")
    parser.options_of(LabelOptions, "a Kaldi GMM system")
    parser.options_of(FrontEndOptions, "the front end")
    parser.options_of(Options, "estimation", choices={"search": SEARCHES})
    parser.options_of(TrainOptions, "training a reference")


def parse_request(parser: Parser, output: str, *targets: str) -> tuple[Request, argparse.Namespace]:
    """Parse the command line of a command that estimates or trains, and give its request and arguments.

    Args:
        parser: The command's, with any options of its own added already.
        output: The name of the positional argument that follows <data-dir>.
        *targets: The fields of `TargetOptions` that it takes besides `model_dir`.
    """
    parser.positionals("data-dir", output)
    parser.options_of(TargetOptions, "the target", only=("model_dir", *targets))
    add_options(parser)
    args = parser.parse()
    if vars(args).get("target"):
        if args.ali_dir or args.vtln_dir:
            raise VtlnError(f"--target={args.target} is the target, so leave out --ali-dir and --vtln-dir")
        if args.target == "model":
            args.target_lang, args.lang = args.lang, None
    # `train` calls its output `vtln_dir`, which must not be read as the target of that name.
    target = parser.read(TargetOptions) if targets else TargetOptions(model_dir=args.model_dir)
    parser.change_defaults(target.defaults)
    options: Any = map(parser.read, (Options, TrainOptions, FrontEndOptions, LabelOptions))
    request = replace(Request(args.data_dir, *options), hints=parser.read(SpeakerOptions).hints())
    if any(request.hints) and kind_of(request.data).has_speakers:
        log.warning(
            "--columns and --time-unit have no effect on %s, which says who speaks itself", request.data
        )
    return replace(
        request, per_utt=args.per_utt, num_workers=args.num_threads, speakers=args.speakers, target=target
    ), args


def run_estimate(request: Request, out_dir: Path, *, train: bool = False, lang: Path | None = None) -> None:
    """Estimate the speakers of a request's data, and write the output directory.

    With `train`, or with no target, the data's own voice is learned first and saved with the results. `lang`
    goes with the request's `model_dir`, where that is the target.
    """
    request, for_network = _for_neural_model(request, out_dir)
    system, silence = (None, []) if for_network else _system(request, lang)
    request = request.for_system(system)
    named, search = request.target, search_of(request.options)
    is_default = not (train or named.vtln_dir or named.target or request.labels.ali_dir)
    _check_out_dir(out_dir, request, system, lang, is_default=is_default)
    if not (train or is_default):
        _warn_of_unused_options(request, is_gmm=named.target == "model" and not for_network)
    vowels = list(map(str, getattr(search.model_in(named.reference), "vowels", ()))) if search.model else []
    with ExitStack() as stack:
        dataset, alignments = open_dataset(request, stack, reread=train, vowels=vowels or None)
        choice = for_network or TargetChoice(
            voice=named.target if named.target and named.target in VOICES else "",
            reference=named.reference,
            name=str(named.vtln_dir),
            learn=partial(_learn, request, dataset, alignments) if train or is_default else None,
            is_default=is_default and not search.model and request.train_options == TrainOptions(),
            system=alignments.system if alignments else system,
            silence=alignments.silence if alignments else silence,
            labelled=alignments is not None,
            tree_signature=alignments.classes.tree_signature if alignments else None,
            only_for_search=search.model is not None,
            lvtln=named.lvtln,
            speech_share=request.train_options.speech_share,
        )
        estimator = Estimator(resolve_target(choice, dataset.facts, request.options))
        with write_output_dir(
            out_dir, estimator.settings(dataset), with_reference=train or is_default
        ) as writer:
            for result in estimator.results_of_dataset(dataset, num_workers=request.num_workers):
                writer.add(result)
            stack.close()
            writer.totals |= dataset.tally.totals()
            if choice.learn and (reference := estimator.target.reference) and not reference.voice:
                save_reference(writer.stage / REFERENCE_FILE, reference, incidental=is_default)
    log.info("wrote %s to %s, from %s", counted(len(dataset.keys), "transform"), out_dir, dataset.tally)


def start_training(request: Request, dataset: Dataset, alignments: Alignments | None) -> Training:
    """Set up the training of a reference, as a request asks for it."""
    classes = alignments.classes if alignments else None
    return Training.start(dataset, request.options, request.train_options, classes)


def _learn(request: Request, dataset: Dataset, alignments: Alignments | None) -> ReferenceModel:
    """Train a reference on the dataset, from start to finish."""
    return start_training(request, dataset, alignments).finish(dataset, request.num_workers)


def _for_neural_model(request: Request, out_dir: Path) -> tuple[Request, TargetChoice | None]:
    """If a request's `model_dir` is a Vosk or nnet3 model, make its target, and take its front end.

    Stored features that have a front end of their own keep it, since a warp is the same in any front end.
    """
    if not (model_dir := request.target.model_dir):
        return request, None
    from kaldi_vtln.estimation.known_voices import is_neural_model, neural_target
    from kaldi_vtln.formats.kaldi.online_model import check_is_not_in_vosk_model

    if not is_neural_model(model_dir):
        return request, None
    if request.target.target != "model":
        raise VtlnError(
            f"{model_dir} is a neural model, which takes no trans.ark; "
            "to find the warps that suit it, run `estimate` with --target=model"
        )
    check_is_not_in_vosk_model(out_dir, model_dir)
    model, choice = neural_target(model_dir)
    options, config = request.front_end, model.feature_config
    if options and config and not options.given:
        the_models = options.naming(model.front_end.kind, config)
        if not has_own_front_end(request.data, the_models):
            request = replace(request, front_end=the_models)
    return request, choice


def _system(request: Request, lang: Path | None) -> tuple[System | None, list[int]]:
    """Open the Kaldi system that a request names, if any. With `--target=model`, give its silence phones."""
    model_dir, ali_dir = request.target.model_dir, request.labels.ali_dir
    if request.target.target == "model":
        return target_system(model_dir, lang)
    if model_dir and ali_dir:
        raise VtlnError("give --model-dir or --ali-dir, not both: trans.ark is for the alignments' system")
    path = model_dir or ali_dir
    return System.open(path) if path else None, []


def _check_out_dir(
    out_dir: Path, request: Request, system: System | None, lang: Path | None, *, is_default: bool
) -> None:
    """Refuse to write over an input, or over a trained reference when no target was named."""
    inputs = [request.data, request.target.vtln_dir, request.target.model_dir, request.labels.lang, lang]
    check_output(out_dir, [*inputs, system.path, system.model_dir] if system else inputs)
    if is_default and holds_trained_reference(out_dir):
        raise VtlnError(
            f"{out_dir} holds a reference from `train`, which this would replace; "
            f"use it with --vtln-dir={out_dir} and name another output directory"
        )


def _warn_of_unused_options(request: Request, *, is_gmm: bool) -> None:
    """Warn of options that do not suit a target that is trained already, which may be a GMM system."""
    named, given = request.target, request.train_options
    if given != (TrainOptions(speech_share=given.speech_share) if is_gmm else TrainOptions()):
        log.warning("the options for training a reference have no effect here, as nothing is trained")
    if (
        named.reference
        and (function := named.reference.options.warp_function) != request.options.warp_function
    ):
        log.warning("%s was trained with --warp-function=%s", named.vtln_dir, function)
