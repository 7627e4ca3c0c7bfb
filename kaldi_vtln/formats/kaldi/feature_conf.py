"""Reading and writing Kaldi's feature configs: `mfcc.conf`, `fbank.conf` and `plp.conf`."""

from dataclasses import asdict, fields
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.features.front_end import KINDS, FrontEnd
from kaldi_vtln.formats.kaldi import mfa
from kaldi_vtln.formats.kaldi.conf import read_options, typed_options

# The options that only some kinds of front end have.
_ONLY_FOR = {
    **dict.fromkeys(("num-ceps", "cepstral-lifter"), ("mfcc", "plp")),
    **dict.fromkeys(("use-log-fbank", "use-power"), ("fbank",)),
    **dict.fromkeys(("lpc-order", "compress-factor", "cepstral-scale"), ("plp",)),
}
# The options that Kaldi's programs take, but that are no field of `FrontEnd` or `Framing`.
_OTHERS: dict[str, type] = {
    "debug-mel": bool,
    "max-feature-vectors": int,
    "min-duration": float,
    "output-format": str,
    "print-args": bool,
    "use-log-fbank": bool,
    "utt2spk": str,
    "verbose": int,
    "vtln-map": str,
    "vtln-warp": float,
    "write-utt2dur": str,
}


def _option_name(field: str) -> str:
    """Give Kaldi's name for the option that a field of `FrontEnd` or `Framing` holds."""
    name = field.removesuffix("_hz").removesuffix("_ms").replace("_", "-")
    return "sample-frequency" if name == "sample-rate" else name


def read_feature_conf(path: Path, kind: str) -> Extractor:
    """Read a feature config as the extractor that it describes.

    `kind` is "mfcc", "fbank" or "plp". The file may also be a Montreal Forced Aligner model's `meta.json`.
    """
    own = {
        cls: {
            _option_name(field.name): field
            for field in fields(cls)
            if field.name not in ("kind", "pitch_dims")
        }
        for cls in (FrontEnd, Framing)
    }
    kinds = {name: type(field.default) for table in own.values() for name, field in table.items()}
    options = typed_options(
        mfa.feature_conf(path) if path.suffix == ".json" else read_options(path), kinds | _OTHERS, path
    )
    for name in options:
        if kind not in (owners := _ONLY_FOR.get(name, KINDS)):
            other = next(iter(owners))
            raise VtlnError(
                f"{path}: unsupported option --{name}, which is for {other}; use --{other}-config"
            )
    if options.get("vtln-warp", 1) != 1 or options.get("vtln-map"):
        raise VtlnError(f"{path} sets --vtln-warp or --vtln-map, so its features are already warped")
    if not options.get("use-log-fbank", True):
        raise VtlnError(f"{path}: --use-log-fbank=false is not supported; the warps act on log channels")
    values = {
        cls: {field.name: options[name] for name, field in table.items() if name in options}
        for cls, table in own.items()
    }
    try:
        return Extractor(getattr(FrontEnd, kind)(**values[FrontEnd]), Framing(**values[Framing]))
    except VtlnError as error:
        raise VtlnError(f"{path}: {error}") from error


def feature_conf_text(extractor: Extractor) -> str:
    """Write out an extractor's config, with only the options that differ from Kaldi's defaults."""
    front_end = extractor.front_end
    pairs = (front_end, getattr(FrontEnd, front_end.kind)()), (extractor.framing, Framing())
    changed = {
        _option_name(name): value
        for own, default in pairs
        for name, value in asdict(own).items()
        if value != getattr(default, name) and name != "pitch_dims"
    }
    return "".join(
        f"--{name}={str(value).lower()}\n"
        for name, value in changed.items()
        if front_end.kind in _ONLY_FOR.get(name, KINDS)
    )
