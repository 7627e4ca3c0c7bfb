"""Where a command is told to find the front end and the labels. The command line is built from these."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kaldi_vtln.corpus.source import FeatureConfig
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.options import option
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.kaldi.data_dir import is_split
from kaldi_vtln.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.progress import log

DEFAULT_MFCC_CONFIG = "conf/mfcc.conf"


def _unset(text: str, metavar: str = "FILE", kind: type = Path) -> Any:
    return option(None, text, type=kind, metavar=metavar)


@dataclass(frozen=True)
class FrontEndOptions:
    """Which front end made the features."""

    mfcc_config: Path | None = _unset(
        f"options of compute-mfcc-feats (default: <data-dir>/conf/, else {DEFAULT_MFCC_CONFIG})",
    )
    fbank_config: Path | None = _unset(
        "options of compute-fbank-feats; for cuts, either may be a lhotse extractor's .yml",
    )
    pitch_dims: int | None = _unset(
        "appended columns to leave alone (default: Kaldi's 3, if present)", "N", int
    )

    @property
    def path(self) -> Path:
        return self.fbank_config or self.mfcc_config or Path(DEFAULT_MFCC_CONFIG)

    def of_data_dir(self, data_dir: Path) -> "FrontEndOptions":
        """Kaldi's scripts save the config that made the features in the data directory. It comes first."""
        whole = data_dir.parent.parent if is_split(data_dir.parent.name) else data_dir
        saved = {kind: whole / "conf" / f"{kind}.conf" for kind in ("mfcc", "fbank", "plp")}
        kinds = [kind for kind, path in saved.items() if path.exists()]
        if len(kinds) != 1:
            return self
        (kind,) = kinds
        if self.mfcc_config or self.fbank_config:
            if kind == "plp" or self.read().front_end.differences(
                read_feature_conf(saved[kind], kind).front_end
            ):
                log.warning(
                    "using %s, though %s says that the features were made otherwise", self.path, saved[kind]
                )
            return self
        if kind == "plp":
            raise VtlnError(f"{saved[kind]} says that these are PLP features, which need --lvtln")
        return (
            replace(self, mfcc_config=saved[kind])
            if kind == "mfcc"
            else replace(self, fbank_config=saved[kind])
        )

    def read(self) -> FeatureConfig:
        if self.mfcc_config and self.fbank_config:
            raise VtlnError("give --mfcc-config or --fbank-config, not both")
        if not (self.mfcc_config or self.fbank_config or self.path.exists()):
            raise VtlnError(
                f"there is no {self.path}; run from the recipe's directory, or pass the config that made "
                "these features with --mfcc-config or --fbank-config"
            )
        extractor = read_feature_conf(self.path, "fbank" if self.fbank_config else "mfcc")
        return FeatureConfig(extractor.front_end, str(self.path), extractor.framing, self.pitch_dims)

    def read_with_pitch(self) -> FrontEnd:
        """Where there are no features to find the pitch in."""
        return replace(self.read().front_end, pitch_dims=self.pitch_dims or 0)


@dataclass(frozen=True)
class LabelOptions:
    """A Kaldi GMM system, and its alignments of the data."""

    ali_dir: Path | None = _unset("has ali.*.gz; final.mdl and its options are there or in its parent", "DIR")
    lang: Path | None = _unset("lang or graph directory, for phones/silence.csl", "DIR")
    ali: str | None = _unset("alignments to use instead of ali.*.gz", "RSPECIFIER", str)
    post: str | None = _unset("posteriors (lattice-to-post) to use instead of ali.*.gz", "RSPECIFIER", str)
    vowels: str | None = _unset(
        "for formants: phones that are vowels (default: ARPAbet, TIMIT)", "A,E,I", str
    )

    def __post_init__(self) -> None:
        if bool(self.ali_dir) != bool(self.lang):
            raise VtlnError(
                "--ali-dir and --lang go together: the lang directory says which phones are silence"
            )
        if (self.ali or self.post) and not self.ali_dir:
            raise VtlnError("--ali and --post need --ali-dir, for the model that they come from")
        if self.ali and self.post:
            raise VtlnError("give --ali or --post, not both")


def is_cut_manifest(path: Path) -> bool:
    return not path.is_dir() and path.name.removesuffix(".gz").endswith((".jsonl", ".json"))


@dataclass(frozen=True)
class TargetOptions:
    """What speakers are normalised towards, besides the system in `LabelOptions`."""

    vtln_dir: Path | None = _unset("the reference that `train` wrote", "DIR")
    model_dir: Path | None = _unset("without --ali-dir: the system that trans.ark is for", "DIR")
    lvtln: Path | None = _unset("with --ali-dir: search Kaldi's own final.lvtln, as for PLP")
