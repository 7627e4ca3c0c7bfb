"""Loading pickles that were written before the package was reorganised. Nothing else uses this module.

A pickle names each class by its module, and holds each object's attributes. So two things can go stale:

1. A module may be gone. Python then asks the finder in `kaldi_vtln/__init__.py`, which calls `spec_for`. That
   makes a module in memory with the names that pickles ask of it, from `_MOVED` and `_RETIRED`.
2. A public class may have other attributes now. Its `__setstate__` then calls an `upgraded_*` function, which
   builds today's attributes from the old ones.

When you move or rename a class that a pickle can hold, enter it here. tests/data/README.md describes the
stored pickles that will otherwise fail.
"""

from dataclasses import replace
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from kaldi_vtln.api.reference import Reference
from kaldi_vtln.api.streaming import StreamingEstimator
from kaldi_vtln.datasets.output_dir.reader import result_from, settings_from
from kaldi_vtln.estimation.checks import Flag
from kaldi_vtln.estimation.results import Archives
from kaldi_vtln.estimation.transform_builder import Estimates
from kaldi_vtln.targets.target import Matrices


class Retired:
    """This takes the place of an internal class that is gone, and only holds the attributes of its object."""

    def estimate(self) -> None:
        """Do nothing. An old stream holds this bound method, so pickle looks it up."""


class RetiredTuple(tuple[Any, ...]):
    """This takes the place of an internal `NamedTuple` that is gone, and only holds its values."""

    def __new__(cls, *values: Any) -> "RetiredTuple":
        return super().__new__(cls, values)

    def source_for(self) -> None:
        """Do nothing. An old stream holds this bound method, so pickle looks it up."""


# For each old module: the module that its classes and functions went to, and their names.
_MOVED = {
    "api.array_corpus": ("api.feature_arrays", ["Speech"]),
    "audio.envelope": ("warp.envelope", ["AudioWarp"]),
    "estimation.gmm": ("targets.gmm", ["Gmm"]),
    "estimation.options": ("options", ["Options", "TrainOptions"]),
    "estimation.reference_model": ("targets.reference_model", ["CmvnOffsets", "ReferenceModel"]),
    "estimation.tuning": ("targets.tuning", ["Tuning"]),
    "families.cox": ("warp.cox", ["shift_basis"]),
    "families.interpolation": ("warp.interpolation", ["bli", "lilt"]),
    "families.matrices": ("api.matrices", ["warp_matrix"]),
    "families.methods": ("warp.methods", ["Method"]),
    "features.sample": ("speech.sample", ["Sample"]),
    "kaldi.models": ("formats.kaldi.models", ["AcousticModel", "Mixtures"]),
    "kaldi.system": ("targets.kaldi_system", ["System"]),
    "kaldi.transitions": ("formats.kaldi.transitions", ["HmmState", "Topology", "TransitionModel"]),
    "lhotse.dataset": ("lhotse.input_strategy", ["NormalisedFeatures"]),
    "lhotse.fitting": ("lhotse.fit_and_estimate", ["estimate", "fit"]),
    "lhotse.marks": ("lhotse.custom_fields", ["attach_warps", "marked"]),
    "searches.formants": ("targets.search_models", ["FormantModel"]),
    "searches.hierarchy": ("targets.search_models", ["Hierarchy"]),
}

# For each old module: its classes whose objects lie inside a `Transforms` or a `StreamingEstimator`. They
# live only until that is upgraded.
_RETIRED: dict[str, dict[str, type]] = {
    "api.normaliser": {"Normaliser": Retired},
    "api.results": {"Result": RetiredTuple, "Settings": Retired},
    "estimation.confidence": {"FitCheck": Retired},
    "estimation.fixed_band": {"BandGaussians": Retired, "FixedBand": Retired, "Window": RetiredTuple},
    "estimation.scorer": {"Placement": RetiredTuple, "Scorer": Retired},
    "estimation.solver": {"Estimates": Retired, "Solver": Retired},
    "estimation.spaces": {"BlockSpace": Retired},
    "estimation.targets": {"Ubm": Retired},
    "estimation.to_reference": {"ReferenceEstimator": Retired},
    "families.family": {"WarpFamily": Retired},
    "features.maps": {"CepstralMap": Retired, "SpeechMap": Retired},
    "searches.search": {"Search": RetiredTuple},
}

# The attributes of an `OnlineEstimator` that hold what it has heard. They have kept their names and meanings.
_HEARD = (
    "_window",
    "_waiting",
    "_past_rows",
    "_past_count",
    "_past_sums",
    "_cmvn",
    "_means",
    "_past_inputs",
    "_inputs",
    "_past",
    "_recent",
)


def spec_for(full_name: str) -> ModuleSpec | None:
    """Tell Python how to make one of our modules that is gone, or return None if no pickle needs it."""
    name = full_name.removeprefix("kaldi_vtln.")
    is_folder = any(old.startswith(f"{name}.") for old in (*_MOVED, *_RETIRED))
    if not (is_folder or name in _MOVED or name in _RETIRED):
        return None
    return ModuleSpec(full_name, _OldModuleLoader(), is_package=is_folder)


class _OldModuleLoader(Loader):
    """This fills a module that is gone with the names that pickles ask of it."""

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__.removeprefix("kaldi_vtln.")
        if name in _MOVED:
            new_name, members = _MOVED[name]
            new_module = import_module(f"kaldi_vtln.{new_name}")
            vars(module).update({member: getattr(new_module, member) for member in members})
        vars(module).update(_RETIRED.get(name, {}))
        if name == "estimation.to_reference":
            # Only an old stream names this module. It goes on to name a class that is gone from a module that
            # is still there, of which no finder is asked.
            vars(import_module("kaldi_vtln.estimation.estimator"))["BandScoring"] = RetiredTuple


def upgraded_transforms(state: dict[str, Any]) -> dict[str, Any]:
    """Turn the attributes of an old `Transforms` into today's.

    It held its settings and results as the dictionaries of summary.json, so they are read as that file is.
    """
    settings = settings_from(state["settings"].header, state["settings"].name)
    results = [
        result_from(key, entry)._replace(archives=Archives(**arrays))
        for key, entry, arrays in state["_results"]
    ]
    return state | {"settings": settings, "_results": results}


def upgraded_stream(state: dict[str, Any]) -> dict[str, Any]:
    """Turn the attributes of an old `StreamingEstimator` into today's.

    A new stream is made with the same reference and options, and is given what the old one had heard and
    found.
    """
    old = state["_stream"]
    stream = StreamingEstimator(
        Reference(old._bands.reference),
        update_frames=old._update_frames,
        window_frames=old._window_frames,
        **vars(old._bands._options),
    )
    new = stream._stream
    new._use(old._band)
    for name in _HEARD:
        setattr(new, name, getattr(old, name))
    new._found = _upgraded_estimates(old._found, new._found)
    return vars(stream) | {"_current": state["_current"]}


def _upgraded_estimates(old: Any, blank: Estimates) -> Estimates:
    """Put an old stream's last estimate into that of a stream which has heard nothing.

    Estimating again would give another warp, because a stream waits for its speech to grow before it does so.
    """
    verdicts = blank.verdicts._replace(
        warps=old.warps if old.measured is None else old.measured,
        uncertainties=old.uncertainties,
        flags=[tuple(map(Flag, flags)) for flags in old.flags],
        fits=old.fits,
    )
    return replace(
        blank,
        verdicts=verdicts,
        frames=old.frames,
        warps=old.warps,
        changed=old.changed,
        gains=old.gains,
        curves=old.curves,
        matrices=Matrices(old.raw, old.raw_for_means),
        shifts=old.shifts,
    )
