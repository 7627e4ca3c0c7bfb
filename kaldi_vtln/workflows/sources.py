"""Where a command is told to find the front end and the labels. The command line is built from these."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.kaldi.datadir import is_split
from kaldi_vtln.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.progress import log
from kaldi_vtln.warping.spectra import Extractor

DEFAULT_MFCC_CONFIG = "conf/mfcc.conf"


def _source(text: str, kind: type, metavar: str) -> Any:
    return field(default=None, metadata={"help": text, "type": kind, "metavar": metavar})


@dataclass(frozen=True)
class FrontEndSource:
    """Which front end made the features."""

    mfcc_config: Path | None = _source(
        f"options of compute-mfcc-feats (default: <data-dir>/conf/, else {DEFAULT_MFCC_CONFIG})", Path, "FILE"
    )
    fbank_config: Path | None = _source(
        "options of compute-fbank-feats; for cuts, either may be a lhotse extractor's .yml", Path, "FILE"
    )
    pitch_dims: int | None = _source(
        "appended columns to leave alone (default: Kaldi's 3, if present)", int, "N"
    )

    @property
    def path(self) -> Path:
        return self.fbank_config or self.mfcc_config or Path(DEFAULT_MFCC_CONFIG)

    def of_data_dir(self, data_dir: Path) -> "FrontEndSource":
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

    def read(self) -> Extractor:
        if self.mfcc_config and self.fbank_config:
            raise VtlnError("give --mfcc-config or --fbank-config, not both")
        if not (self.mfcc_config or self.fbank_config or self.path.exists()):
            raise VtlnError(
                f"there is no {self.path}; run from the recipe's directory, or pass the config that made "
                "these features with --mfcc-config or --fbank-config"
            )
        return read_feature_conf(self.path, "fbank" if self.fbank_config else "mfcc")


@dataclass(frozen=True)
class LabelSource:
    """A Kaldi GMM system, and its alignments of the data."""

    ali_dir: Path | None = _source(
        "has ali.*.gz; final.mdl and its options are there or in its parent", Path, "DIR"
    )
    lang: Path | None = _source("lang or graph directory, for phones/silence.csl", Path, "DIR")
    ali: str | None = _source("alignments to use instead of ali.*.gz", str, "RSPECIFIER")
    post: str | None = _source("posteriors (lattice-to-post) to use instead of ali.*.gz", str, "RSPECIFIER")
    vowels: str | None = _source(
        "for formants: phones that are vowels (default: ARPAbet, TIMIT)", str, "A,E,I"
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
