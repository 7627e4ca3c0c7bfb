"""Finding what a chain or nnet3 experiment directory was trained with, in the recipe round it.

Such a directory has the network, but neither the config of its features nor its i-vector extractor.
"""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import KINDS
from kaldi_vtln.formats.kaldi.conf import read_options
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.formats.kaldi.ivector_extractor import (
    WARP_RECORD,
    IvectorExtractor,
    read_extractor,
    usual_extractor_files,
)
from kaldi_vtln.formats.kaldi.online_cmvn import Cmvn, cmvn_from
from kaldi_vtln.formats.kaldi.streams import open_file
from kaldi_vtln.formats.kaldi.text import read_lines
from kaldi_vtln.keys import decode
from kaldi_vtln.progress import log

EXTRACTOR_ID = "final.ie.id"  # in a model's directory and in its extractor's, if the two belong together
OWN_EXTRACTOR = "extractor"  # the folder in which a model's directory may hold its own
MAX_PITCH_COLUMNS = 4  # Kaldi's pitch has three by default, and one more on request
_LOG_BYTES = 2**13  # read from the start of a log, where its command is
_DATA_DIR_IN_LOG = re.compile(r"scp:(\S+?)(?:/split[0-9]+(?:utt)?/[0-9]+)?/(?:feats|cmvn)\.scp")
_OTHER_REMEDY = "or use the directory that steps/online/nnet3/prepare_online_decoding.sh makes"


def _recipe_of(directory: Path) -> Path | None:
    """Find the recipe's directory: the nearest above a model's that has a `conf/` or a `path.sh`."""
    for start in (Path(os.path.abspath(directory)), directory.resolve()):
        for parent in start.parents[:-1]:
            if (parent / "conf").is_dir() or (parent / "path.sh").exists():
                return parent
    return None


def extractor_id(directory: Path) -> str:
    """Read the id of the extractor that a directory has or was trained with. It is empty if none is kept."""
    path = directory / EXTRACTOR_ID
    return decode(b"".join(line for _, line in read_lines(path))) if path.is_file() else ""


def _computed_id(extractor_dir: Path) -> str:
    """Compute the id that Kaldi's scripts would give an extractor, which is the MD5 sum of its `final.ie`."""
    with open_file(extractor_dir / "final.ie") as file:
        return hashlib.md5(file.read(), usedforsecurity=False).hexdigest()


def _extractors_near(directory: Path) -> Iterator[Path]:
    """Yield the directories of the recipe's extractors, nearest first, without those of warped copies."""
    recipe, seen = _recipe_of(directory), set()
    parents = Path(os.path.abspath(directory)).parents[:-1]
    for parent in parents[: parents.index(recipe) + 1 if recipe in parents else 2]:
        for pattern in ("*/final.ie", "*/*/final.ie", "*/*/*/final.ie"):
            for found in sorted(path.parent for path in parent.glob(pattern)):
                is_whole = all(path.is_file() for path in usual_extractor_files(found).values())
                if found not in seen and is_whole and not (found / WARP_RECORD).exists():
                    seen.add(found)
                    yield found


def _extractor_dir_of(directory: Path) -> Path:
    """Find a model's extractor: in its own directory, or else wherever the recipe has one with its id."""
    own, wanted = directory / OWN_EXTRACTOR, extractor_id(directory)
    if own.is_dir():
        if wanted and extractor_id(own) not in ("", wanted):
            raise VtlnError(
                f"{own} is not the extractor that the model was trained with, as their {EXTRACTOR_ID} "
                "differ; put the right one there"
            )
        return own
    if wanted:
        for id_of in (extractor_id, _computed_id):
            for candidate in _extractors_near(directory):
                if id_of(candidate) == wanted:
                    log.info("taking %s for the model's i-vector extractor, as its id matches", candidate)
                    return candidate
    cause = (
        f"no extractor near it has its {EXTRACTOR_ID}" if wanted else f"has no {EXTRACTOR_ID} to find it by"
    )
    raise VtlnError(
        f"the network in {directory} needs an i-vector extractor, and {cause}; link the extractor's "
        f"directory as {own}, {_OTHER_REMEDY}"
    )


def find_extractor(directory: Path) -> IvectorExtractor:
    """Find and describe the i-vector extractor that the model in a directory was trained with."""
    found = _extractor_dir_of(directory)
    return read_extractor(
        usual_extractor_files(found), takes_cmvn=(found / "online_cmvn_iextractor").exists()
    )


def _logged_data_dirs(directory: Path, extractor: IvectorExtractor | None) -> Iterator[Path]:
    """Yield the data directories that the logs of making the examples or training the extractor name."""
    logs = sorted(directory.glob("egs/log/get_egs.*.log"))[:1]
    if extractor:
        logs += sorted(extractor.projections.parent.glob("log/*.1.log"))[:4]
    for path in logs:
        with suppress(VtlnError), open_file(path) as file:
            yield from map(Path, _DATA_DIR_IN_LOG.findall(decode(file.read(_LOG_BYTES))))


def _fitting(candidates: list[tuple[str, Path]], feature_dim: int) -> list[tuple[str, Path]]:
    """Keep the configs, each with its kind, whose features have this many columns once pitch is added."""
    fitting = []
    for kind, path in candidates:
        with suppress(VtlnError):  # a recipe's conf/ may hold configs for any purpose
            if 0 <= feature_dim - read_feature_conf(path, kind).front_end.dim <= MAX_PITCH_COLUMNS:
                fitting.append((kind, path))
    return fitting


def _configs_in(conf_dir: Path, suffix: str = "") -> list[tuple[str, Path]]:
    """List the feature configs in a directory, each with its kind. `suffix` may be a pattern."""
    return [(kind, path) for kind in KINDS for path in sorted(conf_dir.glob(f"{kind}{suffix}.conf"))]


def find_feature_config(
    directory: Path, feature_dim: int, extractor: IvectorExtractor | None
) -> tuple[str, Path]:
    """Find the kind and the config of the features that the model in a directory was trained on.

    It is in the model's own `conf/`, or else was saved with the training data, or else is the one in the
    recipe's `conf/` that gives the network's number of columns.
    """
    if own := _configs_in(directory / "conf"):
        return own[0] if len(own) == 1 else next(iter(_fitting(own, feature_dim)), own[0])
    recipe = _recipe_of(directory) or Path()
    saved = [
        config
        for data_dir in _logged_data_dirs(directory, extractor)
        for config in _configs_in(recipe / data_dir / "conf")
    ]
    cause = f"no config in {recipe / 'conf'} gives its {feature_dim} columns"
    for candidates, reason in (
        (saved, "was saved with its training data"),
        (_configs_in(recipe / "conf", "*"), "is the recipe's and has as many columns"),
    ):
        fitting = _fitting(candidates, feature_dim)
        front_ends = {read_feature_conf(path, kind).front_end: path for kind, path in fitting}
        if len(front_ends) == 1:
            log.info("taking %s for the model's front end, as it %s", fitting[0][1], reason)
            return fitting[0]
        if front_ends:
            cause = f"any of {', '.join(map(str, front_ends.values()))} could have made them"
    raise VtlnError(
        f"{directory} does not say which features its network takes, and {cause}; copy the right config to "
        f"{directory / 'conf/mfcc.conf'} (or fbank.conf or plp.conf), {_OTHER_REMEDY}"
    )


def read_cmvn_options(directory: Path) -> dict[str, str]:
    """Read a model's `cmvn_opts`, with the options of any `--config` in place of that."""
    path = directory / "cmvn_opts"
    if not path.exists():
        return {"norm-means": "false"}
    # The recipes write `--config conf/online_cmvn.conf` with a space as well as with `=`.
    text = decode(b" ".join(line.partition(b"#")[0] for _, line in read_lines(path)))
    options = {}
    for name, value in re.findall(r"--([\w-]+)(?:[= \t]+(?!--)(\S+))?", text):
        options[name.lower().replace("_", "-")] = value
    if not (stated := options.pop("config", "")):
        return options
    for start in (_recipe_of(directory) or Path(), directory, Path()):
        if (start / stated).is_file():
            return read_options(start / stated) | options
    raise VtlnError(f"{path} names {stated}, which cannot be found; run from the recipe's directory")


def find_input_cmvn(directory: Path) -> Cmvn | None:
    """Describe the CMVN that `steps/nnet3/decode.sh` applies for the model in a directory, if any."""
    stats = directory / "global_cmvn.stats" if (directory / "online_cmvn").exists() else None
    cmvn = cmvn_from(read_cmvn_options(directory), directory / "cmvn_opts", stats)
    return cmvn if cmvn.norm_means else None
