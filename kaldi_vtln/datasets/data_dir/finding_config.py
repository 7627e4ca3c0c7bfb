"""Finding which config made a data directory's features, where the user has not said.

Kaldi's scripts save a copy in the data directory, but never remove an older one, and lose them all when they
copy the directory. So each candidate is tried against the features themselves, and the names of their
archives.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import cast

from kaldi_vtln.arrays import Array
from kaldi_vtln.datasets.request import FrontEndOptions
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import KINDS
from kaldi_vtln.features.lookalikes import other_kind
from kaldi_vtln.formats.kaldi.archive_marks import archives_of
from kaldi_vtln.formats.kaldi.data_dir import is_split
from kaldi_vtln.formats.kaldi.records import read_matrix
from kaldi_vtln.formats.kaldi.tables import ScriptTable
from kaldi_vtln.keys import kaldi_sorted
from kaldi_vtln.progress import log
from kaldi_vtln.speech.tally import fault_in

# How much of the features a config is tried against. Both were chosen by hand; no measurement is recorded.
_UTTERANCES = 6  # at most, spread over the directory
_FRAMES_OF_EACH = 2000


def saved_configs(data_dir: Path) -> dict[str, Path]:
    """Find the feature configs in a data directory's `conf/`, by kind. A split has those of the whole."""
    whole = data_dir.parent.parent if is_split(data_dir.parent.name) else data_dir
    return _configs_in(whole / "conf")


def _configs_in(directory: Path) -> dict[str, Path]:
    """Find which of `mfcc.conf`, `fbank.conf` and `plp.conf` a directory has, by kind."""
    return {kind: directory / f"{kind}.conf" for kind in KINDS if (directory / f"{kind}.conf").exists()}


class _FeatureClues:
    """What stored features show of their front end: a few utterances, and their archives' names.

    The attribute `named` has the kinds of front end in names such as `raw_mfcc_train.1.ark`.
    """

    def __init__(self, feats: ScriptTable[Array]) -> None:
        keys = kaldi_sorted(feats.entries)
        self._utterances: list[Array] = []
        for key in keys[:: 1 + len(keys) // _UTTERANCES]:
            with suppress(VtlnError):  # the dataset reports it, when it comes to that utterance
                matrix = cast(Array, feats.get(key))[:_FRAMES_OF_EACH]
                if not fault_in(matrix) and matrix.shape[1] == next(iter(self._utterances), matrix).shape[1]:
                    self._utterances.append(matrix)
        names = (re.match(r"raw_([a-z]+)_", path.name) for path in archives_of(feats.entries.values()))
        self.named = {match[1] for match in names if match and match[1] in KINDS}

    def objection(self, options: FrontEndOptions) -> str:
        """Say why the config that `options` names cannot have made the features.

        The answer is "width" for the wrong number of columns, or the kind that the features are instead. It
        is empty if the config fits.
        """
        (kind,), config = options.given, options.read()
        if not self._utterances:
            return ""
        front_end = config.with_pitch(self._utterances[0].shape[1])
        if front_end.dim != self._utterances[0].shape[1]:
            return "width"
        by_name = min(self.named) if self.named and kind not in self.named else ""
        return other_kind(self._utterances, front_end) or by_name


def may_stand_in(options: FrontEndOptions, data_dir: Path) -> bool:
    """Tell whether a data directory has no saved config, and the one that `options` names fits it."""
    if saved_configs(data_dir):
        return False
    feats = ScriptTable(data_dir / "feats.scp", read_matrix, lazily=True)
    with feats:
        return not _FeatureClues(feats).objection(options)


def found_config(options: FrontEndOptions, data_dir: Path, feats: ScriptTable[Array]) -> FrontEndOptions:
    """Give options that name the config that made a data directory's features.

    It is the user's, if they named one. Otherwise it is the one that fits the features, of those saved in the
    directory or else of the recipe's. If none fits, it is an error when the features are plainly of another
    kind, and otherwise left to the dataset's own checks.
    """
    saved = [options.naming(*item) for item in saved_configs(data_dir).items()]
    if options.given:
        if saved and all(options.read().front_end.differences(each.read().front_end) for each in saved):
            log.warning(
                "using %s, though %s says that the features were made otherwise", options.path, saved[0].path
            )
        return options
    clues = _FeatureClues(feats)
    in_recipe = [options.naming(*item) for item in _configs_in(Path("conf")).items()]
    if len(clues.named) > 1:
        raise VtlnError(f"{data_dir} mixes {' and '.join(sorted(clues.named))} features; separate them")
    objections: dict[FrontEndOptions, str] = {}
    for candidates, where in ((saved, "was saved with the data"), (in_recipe, "is the recipe's")):
        for each in candidates:
            try:
                objections[each] = clues.objection(each)
            except VtlnError:
                if len(candidates) == 1 or candidates is saved or each.mfcc_config:
                    raise
        fitting = [each for each in candidates if objections.get(each) == ""]
        if len(fitting) > 1 and candidates is saved:
            raise VtlnError(
                f"either {fitting[0].path} or {fitting[1].path} could have made the features of {data_dir}; "
                "name the right one with --mfcc-config, --fbank-config or --plp-config"
            )
        if fitting:
            (kind,), others = fitting[0].given, [str(each.path) for each, why in objections.items() if why]
            but = f", unlike {' and '.join(others)}" if others else ""
            log.info(
                "taking the features for %s made by %s, which %s and fits them%s",
                KINDS[kind],
                fitting[0].path,
                where,
                but,
            )
            return fitting[0]
        if "width" in objections.values() and not any(why in KINDS for why in objections.values()):
            break  # a saved config of the wrong width is a fault to report, not a reason to guess
    for each, why in objections.items():
        if why in KINDS and (why != "fbank" or clues.named):
            raise VtlnError(
                f"the features of {data_dir} seem to be {KINDS[why]}, which {each.path} does not describe; "
                f"name the config that made them, as with --{why}-config"
            )
    return next(iter(objections), options)
