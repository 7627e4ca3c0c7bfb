"""What the commands that estimate or train are told, and the corpus that it opens."""

import argparse
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kaldi_vtln.cli.input_kinds import imported, kind_of
from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.datasets.alignments import Alignments, open_alignments
from kaldi_vtln.datasets.request import FrontEndOptions, LabelOptions, Needs, SpeakerOptions, TargetOptions
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.evidence.sources import SEARCHES, search_of
from kaldi_vtln.formats.annotations.rules import AUTO
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.speech.contents import Scope
from kaldi_vtln.speech.dataset import Corpus
from kaldi_vtln.targets.kaldi_system import System
from kaldi_vtln.training.trainer import Training


@dataclass(frozen=True)
class Request:
    """What the commands that estimate or train are told."""

    data: Path
    options: Options = Options()
    train_options: TrainOptions = TrainOptions()
    front_end: FrontEndOptions | None = None  # None for features that need not be mel-based
    labels: LabelOptions = LabelOptions()
    per_utt: bool = False
    is_part: bool = False
    num_workers: int = 1
    speakers: str | None = None
    target: TargetOptions = TargetOptions()

    def for_system(self, system: System | None) -> "Request":
        """An aligner's model says what its front end is, unless a config was named."""
        if system and (meta := system.aligner_meta) and self.front_end and not self.front_end.given:
            return replace(self, front_end=self.front_end.naming("mfcc", meta))
        return self

    def open(
        self,
        stack: ExitStack,
        *,
        reread: bool = False,
        vowels: list[str] | None = None,
    ) -> tuple[Corpus, Alignments | None]:
        """Close `stack` before publishing results: that checks what was left unread."""
        search, scope = search_of(self.options), Scope(self.per_utt, self.options.max_utts, self.is_part)
        if search.model and search.model.needs_vowels:
            vowels = vowels or []
        alignments = open_alignments(self.labels, stack, reread=reread or bool(search.source), vowels=vowels)
        scope = alignments.narrow(scope) if alignments else scope
        open_corpus = imported(kind_of(self.data, self.speakers).open)
        has_system = bool(alignments or self.target.model_dir)
        needs = Needs(search.needs_audio, self.target, has_system, self.num_workers, self.speakers or AUTO)
        return open_corpus(self.data, self.front_end, scope, stack, needs), alignments

    def start_training(self, corpus: Corpus, alignments: Alignments | None) -> Training:
        classes = alignments.classes if alignments else None
        return Training.start(corpus, self.options, self.train_options, classes)


def add_options(parser: Parser) -> None:
    parser.option("per-utt", bool, "a transform for each utterance", default=False)
    parser.option("num-threads", int, "cores to use", default=1)
    parser.options_of(SpeakerOptions, "a folder of audio")
    parser.options_of(LabelOptions, "a Kaldi GMM system")
    parser.options_of(FrontEndOptions, "the front end")
    parser.options_of(Options, "estimation", choices={"search": SEARCHES})
    parser.options_of(TrainOptions, "training a reference")


def parse_request(parser: Parser, output: str, *targets: str) -> tuple[Request, argparse.Namespace]:
    parser.positionals("data-dir", output)
    parser.options_of(TargetOptions, "the target", only=("model_dir", *targets))
    add_options(parser)
    args = parser.parse()
    if vars(args).get("target"):
        if args.ali_dir or args.vtln_dir:
            raise VtlnError(f"--target={args.target} is the target, so leave out --ali-dir and --vtln-dir")
        if args.target == "model":
            args.target_lang, args.lang = args.lang, None
    # `train`'s output is called vtln_dir too
    target = parser.read(TargetOptions) if targets else TargetOptions(model_dir=args.model_dir)
    parser.change_defaults(target.defaults)
    options: Any = map(parser.read, (Options, TrainOptions, FrontEndOptions, LabelOptions))
    request = Request(args.data_dir, *options)
    return replace(
        request, per_utt=args.per_utt, num_workers=args.num_threads, speakers=args.speakers, target=target
    ), args
