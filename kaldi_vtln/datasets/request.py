"""What a command is told of its dataset: where to find the front end, labels, speakers and target.

The command line's options are built from the fields of these classes.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.evidence.sources import search_of
from kaldi_vtln.features.front_end import KINDS, FrontEnd
from kaldi_vtln.formats.annotations.document import NO_HINTS, TIME_UNITS, Hints
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.options import Options, TrainOptions, option
from kaldi_vtln.progress import log
from kaldi_vtln.speech.contents import FeatureConfig, Provenance
from kaldi_vtln.targets.kaldi_system import System
from kaldi_vtln.targets.reference_files import load_reference
from kaldi_vtln.targets.reference_model import ReferenceModel
from kaldi_vtln.targets.voices import DERIVED_VOICES, VOICES, traits_of

DEFAULT_MFCC_CONFIG = Path("conf/mfcc.conf")


def _unset(text: str, metavar: str = "FILE", kind: type = Path) -> Any:
    """Declare an option whose default is None, with `text` as its help."""
    return option(None, text, type=kind, metavar=metavar)


@dataclass(frozen=True)
class FrontEndOptions:
    """The options that say which front end made the features."""

    mfcc_config: Path | None = _unset(
        "the config of compute-mfcc-feats that made the features (default: the one in <data-dir>/conf/ or "
        "conf/ that fits them)"
    )
    fbank_config: Path | None = _unset(
        "the config of compute-fbank-feats that made the features; for cuts, this or --mfcc-config may be "
        "the YAML file of a lhotse extractor"
    )
    plp_config: Path | None = _unset("the config of compute-plp-feats that made the features")
    pitch_dims: int | None = _unset(
        "how many columns at the end to leave alone (default: Kaldi's 3 of pitch, if they are there)",
        "N",
        int,
    )

    def __post_init__(self) -> None:
        if len(self.given) > 1:
            raise VtlnError("give one of --mfcc-config, --fbank-config and --plp-config, not both or all")

    @property
    def given(self) -> dict[str, Path]:
        """The config that was named, if any, by its kind."""
        return {kind: path for kind in KINDS if (path := getattr(self, f"{kind}_config"))}

    @property
    def path(self) -> Path:
        """The config that was named, or else the recipe's usual `conf/mfcc.conf`."""
        return next(iter(self.given.values()), DEFAULT_MFCC_CONFIG)

    def naming(self, kind: str, path: Path) -> "FrontEndOptions":
        """Give a copy of these options that names this config in place of any other."""
        return replace(FrontEndOptions(pitch_dims=self.pitch_dims), **{f"{kind}_config": path})  # type: ignore[arg-type]

    def read(self) -> FeatureConfig:
        """Read the config at `path`."""
        if not self.given:
            if not self.path.exists():
                raise VtlnError(
                    f"there is no {self.path}; run from the recipe's directory, or pass the config that made "
                    "these features with --mfcc-config, --fbank-config or --plp-config"
                )
            log.info("taking the features for MFCCs made by %s, as no config was named", self.path)
        extractor = read_feature_conf(self.path, next(iter(self.given), "mfcc"))
        return FeatureConfig(extractor.front_end, str(self.path), extractor.framing, self.pitch_dims)

    def read_with_pitch(self) -> FrontEnd:
        """Read the front end, with the columns of pitch that `pitch_dims` gives.

        This is for commands that have no features whose width would show the pitch.
        """
        return replace(self.read().front_end, pitch_dims=self.pitch_dims or 0)


@dataclass(frozen=True)
class LabelOptions:
    """The options that name a Kaldi GMM system, and its alignments of the dataset."""

    ali_dir: Path | None = _unset(
        "a directory of alignments, ali.*.gz, with their final.mdl in it or in its parent", "DIR"
    )
    lang: Path | None = _unset(
        "the system's lang or graph directory, which says which phones are silence", "DIR"
    )
    ali: str | None = _unset("alignments to use instead of ali.*.gz", "RSPECIFIER", str)
    post: str | None = _unset("posteriors (lattice-to-post) to use instead of ali.*.gz", "RSPECIFIER", str)
    vowels: str | None = _unset(
        "the phones that count as vowels (default: those of ARPAbet and TIMIT)", "A,E,I", str
    )

    def __post_init__(self) -> None:
        if bool(self.ali_dir) != bool(self.lang):
            raise VtlnError(
                "--ali-dir and --lang go together: the lang directory says which phones are silence"
                + ("; for a model with no alignments, add --target=model" if self.lang else "")
            )
        if (self.ali or self.post) and not self.ali_dir:
            raise VtlnError("--ali and --post need --ali-dir, for the model that they come from")
        if self.ali and self.post:
            raise VtlnError("give --ali or --post, not both")


def is_cut_manifest(path: Path) -> bool:
    """Tell by its name alone whether a path could be a manifest of lhotse's cuts."""
    return not path.is_dir() and path.name.removesuffix(".gz").endswith((".jsonl", ".json"))


@dataclass(frozen=True)
class SpeakerOptions:
    """The options that say how to find the speakers of a corpus as it ships."""

    speakers: str | None = _unset(
        "who speaks in a corpus of audio. Give folder, file or channel if each of those is one speaker; "
        "folder:N for the Nth level of folders; regex:PATTERN for its first group in each path; or the name "
        "of a table, RTTM or TextGrid file. The default, auto, reads any tables or transcripts beside the "
        "audio, and otherwise goes by folder. `apply` uses the rule that `estimate` did",
        "RULE",
        str,
    )
    columns: str | None = _unset(
        "what a table's columns hold, where their names do not tell, as in child_id:speaker,t0:start; "
        "the role `ignore` leaves one out, and `inspect` shows how each was understood",
        "NAME:ROLE,...",
        str,
    )
    time_unit: str | None = option(
        None, "the unit of the times in tables that do not name one", type=str, choices=TIME_UNITS
    )

    def hints(self, recorded: Provenance | None = None) -> Hints:
        """Give what these options say of the tables. What they leave unsaid is as an estimate `recorded`."""
        earlier = Hints(recorded.columns, recorded.time_unit) if recorded else NO_HINTS
        columns = _column_roles(self.columns) if self.columns else {}
        return Hints({**earlier.columns, **columns}, self.time_unit or earlier.time_unit)


def _column_roles(text: str) -> dict[str, str]:
    """Parse the value of `--columns`. A column's name may hold colons and commas."""
    from kaldi_vtln.formats.annotations.tables.columns import ROLES

    pairs = list(re.finditer(r"(.+?):\s*(\w+)\s*(?:,|$)", text))
    if not pairs or pairs[-1].end() < len(text.rstrip()):
        raise VtlnError(f"`columns={text}` needs a name and a role for each column, as in child_id:speaker")
    roles = {pair[1].strip(): pair[2].lower() for pair in pairs}
    if unknown := sorted(set(roles.values()).difference(ROLES)):
        raise VtlnError(f"`columns` has no role called {unknown[0]}; the roles are {', '.join(ROLES)}")
    return roles


def _own_defaults(voice: str) -> str:
    """Say, for `--help`, which defaults a built-in voice brings with it."""
    flags = (f"--{name.replace('_', '-')}={value}" for name, value in traits_of(voice).defaults.items())
    return f"With {voice}, the defaults are {' '.join(flags)}"


@dataclass(frozen=True)
class TargetOptions:
    """The options that name the target, if it is not the system in `LabelOptions`."""

    vtln_dir: Path | None = _unset(
        "take as the target the voice that `train` or `evaluate` wrote to this directory", "DIR"
    )
    model_dir: Path | None = _unset(
        "the model that --target=model means. With another target, a Kaldi GMM system to write trans.ark for",
        "DIR",
    )
    lvtln: Path | None = _unset(
        "with --ali-dir, choose among the matrices of Kaldi's own final.lvtln, which works on any features"
    )
    target: str | None = option(
        None,
        "the voice to move towards: a built-in one, or that of the GMM, Vosk or chain model in --model-dir. "
        + ". ".join(map(_own_defaults, DERIVED_VOICES)),
        type=str,
        choices=(*VOICES, "model"),
    )

    @cached_property
    def reference(self) -> ReferenceModel | None:
        """The reference in `vtln_dir`, or None if no such directory was named."""
        return load_reference(self.vtln_dir) if self.vtln_dir else None

    @property
    def defaults(self) -> Mapping[str, Any]:
        """The defaults for `Options` that the target brings with it.

        Only a built-in voice has any. It keeps them when it has been saved from Python into `vtln_dir`.
        """
        return traits_of(self.reference.voice if self.reference else self.target).defaults


@dataclass(frozen=True)
class Request:
    """All that a command that estimates or trains is told: the path of its dataset, and its options."""

    data: Path
    options: Options = Options()
    train_options: TrainOptions = TrainOptions()
    front_end: FrontEndOptions | None = None  # None for features that need not be mel-based
    labels: LabelOptions = LabelOptions()
    per_utt: bool = False
    is_part: bool = False  # whether the dataset is one job's part of a larger one
    num_workers: int = 1
    speakers: str | None = None  # the value of `--speakers`
    target: TargetOptions = TargetOptions()
    hints: Hints = NO_HINTS  # from `--columns` and `--time-unit`

    def for_system(self, system: System | None) -> "Request":
        """Take the front end from a Montreal Forced Aligner's model, unless a config was named.

        With any other system, the request stays as it is.
        """
        if system and (meta := system.aligner_meta) and self.front_end and not self.front_end.given:
            return replace(self, front_end=self.front_end.naming("mfcc", meta))
        return self

    @property
    def needs_audio(self) -> bool:
        """Whether the method or the search reads the audio behind the features."""
        return search_of(self.options).needs_audio

    @property
    def has_system(self) -> bool:
        """Whether the features must suit a Kaldi model."""
        return bool(self.labels.ali_dir or self.target.model_dir)
