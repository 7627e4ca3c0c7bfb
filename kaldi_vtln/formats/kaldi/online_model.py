"""A neural Kaldi model as it lies on disk: Vosk's layouts, an online directory, or an experiment's."""

from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.features.front_end import KINDS, FrontEnd
from kaldi_vtln.formats.kaldi import experiment_dir
from kaldi_vtln.formats.kaldi.conf import read_options
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.formats.kaldi.ivector_extractor import (
    EXTRACTOR_FILES,
    IvectorExtractor,
    read_extractor,
    usual_extractor_files,
)
from kaldi_vtln.formats.kaldi.nnet3 import Network, RecordedWarp, is_nnet3, read_network
from kaldi_vtln.formats.kaldi.online_cmvn import Cmvn, cmvn_from, read_global_stats
from kaldi_vtln.formats.kaldi.online_conf import ONLINE_CONF, OnlineConf

_VOSK_NETWORK = Path("am/final.mdl")
_VOSK_PARTS = ("am", "conf", "graph", "ivector", "rescore", "rnnlm")  # the folders of a Vosk model
_VOSK_KINDS = ("mfcc", "fbank")  # the front ends that Vosk has, in the order in which it looks for them


class Layout(Enum):
    """The ways in which a model's files may be arranged."""

    VOSK = "vosk"  # am/, conf/ and ivector/; or the older layout, with the first two at the top
    ONLINE = "online"  # as steps/online/nnet3/prepare_online_decoding.sh leaves it
    EXPERIMENT = "experiment"  # as training leaves it


@dataclass(frozen=True)
class OnlineModel:
    """An nnet3 model, and all that turns sound into its input.

    Attributes:
        directory: The model's directory, as it was named.
        layout: How its files are arranged.
        network: The file of the acoustic model.
        feature_config: The config of its front end, or None where Kaldi's defaults are used.
        front_end: That front end, whose `kind` is "mfcc", "fbank" or "plp". Its `pitch_dims` are the columns
            of pitch that the network takes. The extractor usually takes none: see its `feature_dim`.
        framing: The rest of that config.
        input_cmvn: The normalisation of the network's input, or None if it takes the features as they are.
        extractor: The i-vector extractor, or None if the network takes no i-vectors.
        recorded_warp: The warp in its weights, if it is a warped copy.
        checksum: What identifies the original network. A warped copy has that of its original.
    """

    directory: Path
    layout: Layout
    network: Path
    feature_config: Path | None
    front_end: FrontEnd
    framing: Framing
    input_cmvn: Cmvn | None
    extractor: IvectorExtractor | None
    recorded_warp: RecordedWarp | None
    checksum: str

    @property
    def has_pitch(self) -> bool:
        return self.front_end.pitch_dims > 0


class _Inputs(NamedTuple):
    """What one layout's files say of the network's input. `has_pitch` is None where they do not say."""

    kind: str
    feature_config: Path | None
    has_pitch: bool | None
    cmvn: Cmvn | None
    extractor: IvectorExtractor | None


def _vosk_inputs(directory: Path, network_file: Path, network: Network) -> _Inputs:
    """Read a Vosk model as Vosk does, where a step is on if its file is there.

    Vosk has no setting for the CMVN of the network's input, so that has Kaldi's defaults. It never gives
    normalised features to the extractor's statistics.
    """
    conf_dir = directory if network_file.parent == directory else directory / "conf"
    kind = next((kind for kind in _VOSK_KINDS if (conf_dir / f"{kind}.conf").exists()), None)
    if kind is None:
        raise VtlnError(
            f"{conf_dir} has neither mfcc.conf nor fbank.conf; copy or download the whole model again"
        )
    stats = network_file.with_name("global_cmvn.stats")
    extractor = None
    if network.ivector_dim:
        extractor = read_extractor(usual_extractor_files(directory / "ivector"), takes_cmvn=False)
    return _Inputs(
        kind=kind,
        feature_config=conf_dir / f"{kind}.conf",
        has_pitch=(conf_dir / "pitch.conf").exists(),
        cmvn=Cmvn(stats) if stats.exists() else None,
        extractor=extractor,
    )


def _online_inputs(directory: Path, network: Network) -> _Inputs:
    """Read an online directory as `online2-wav-nnet3-latgen-faster` does, from its `conf/online.conf`."""
    conf = OnlineConf.read(directory / ONLINE_CONF, directory)
    kind = conf.options.get("feature-type", "mfcc")
    if kind not in KINDS:
        raise VtlnError(f"{conf.path}: --feature-type must be mfcc, fbank or plp, not {kind!r}")
    cmvn = extractor = None
    if cmvn_config := conf.find("cmvn-config"):
        (stats,) = conf.require(["global-cmvn-stats"]).values()
        cmvn = cmvn_from(read_options(cmvn_config), cmvn_config, stats)
    if network.ivector_dim:
        (path,) = conf.require(["ivector-extraction-config"]).values()
        own = OnlineConf.read(path, directory)
        extractor = read_extractor(
            own.require(EXTRACTOR_FILES), takes_cmvn=own.is_set("online-cmvn-iextractor")
        )
    return _Inputs(
        kind=kind,
        feature_config=conf.find(f"{kind}-config"),
        has_pitch=conf.is_set("add-pitch"),
        cmvn=cmvn if cmvn and cmvn.norm_means else None,
        extractor=extractor,
    )


def _experiment_inputs(directory: Path, network: Network) -> _Inputs:
    """Read an experiment directory, and find in its recipe what it lacks."""
    if (directory / "final.mat").exists():
        raise VtlnError(
            f"the network in {directory} takes features after the LDA in its final.mat, which are no longer "
            "a spectrum; estimate and apply warps with the GMM system that this matrix comes from"
        )
    extractor = experiment_dir.find_extractor(directory) if network.ivector_dim else None
    kind, config = experiment_dir.find_feature_config(directory, network.feature_dim, extractor)
    return _Inputs(kind, config, None, experiment_dir.find_input_cmvn(directory), extractor)


def is_part_of_vosk_model(directory: Path) -> bool:
    """Tell whether a directory is one of the folders inside a Vosk model."""
    return directory.resolve().name in _VOSK_PARTS and (directory / "../conf/model.conf").exists()


def check_is_not_in_vosk_model(out_dir: Path, model_dir: Path | None) -> None:
    """Refuse to write results into a Vosk model. Kaldi's own directories do hold results, such as decodes."""
    if (
        model_dir
        and (model_dir / _VOSK_NETWORK).is_file()
        and model_dir.resolve() in out_dir.resolve().parents
    ):
        raise VtlnError(
            f"{out_dir} lies in {model_dir}, and a model is never written to; name a directory beside it"
        )


def _network_file(directory: Path) -> Path:
    """Find a model's `final.mdl`, or raise an error that says which directory to name instead."""
    if is_part_of_vosk_model(directory):
        raise VtlnError(f"{directory} is only a part of a Vosk model; name the directory above it")
    for path in (directory / _VOSK_NETWORK, directory / "final.mdl"):
        if path.is_file():
            return path
        if path.is_symlink():
            raise VtlnError(f"{path} is a link to {path.readlink()}, which is not there; restore that file")
    if directory.is_file():
        remedy = "unpack it first" if directory.suffix == ".zip" else "name the model's directory"
        raise VtlnError(f"{directory} is a file, not a directory; {remedy}")
    if not directory.is_dir():
        raise VtlnError(f"there is no directory {directory}; name the directory that holds the model")
    inside = next(iter(sorted(directory.glob(f"*/{_VOSK_NETWORK}"))), None)
    remedy = f"name {inside.parents[1]}" if inside else "name a Vosk model, or a chain or online directory"
    raise VtlnError(f"{directory} is no Kaldi model, as it has neither am/final.mdl nor final.mdl; {remedy}")


def _layout_of(directory: Path, network_file: Path) -> Layout:
    """Tell a model's layout by the files that only it has."""
    if network_file == directory / _VOSK_NETWORK:
        return Layout.VOSK
    if (directory / ONLINE_CONF).exists():
        return Layout.ONLINE
    if any((directory / f"{kind}.conf").exists() for kind in _VOSK_KINDS):
        return Layout.VOSK
    return Layout.EXPERIMENT


def _with_pitch(front_end: FrontEnd, inputs: _Inputs, network_file: Path, network: Network) -> FrontEnd:
    """Add the network's columns of pitch to its front end, and check that all the parts have one width."""
    config = inputs.feature_config or "Kaldi's default front end"
    pitch_dims = network.feature_dim - front_end.dim
    fewest = 1 if inputs.has_pitch else 0
    most = 0 if inputs.has_pitch is False else experiment_dir.MAX_PITCH_COLUMNS
    widths = {network_file: (network.feature_dim, fewest <= pitch_dims <= most)}
    if inputs.cmvn and inputs.cmvn.global_stats:
        dim = read_global_stats(inputs.cmvn.global_stats).shape[1] - 1
        widths[inputs.cmvn.global_stats] = dim, dim == network.feature_dim
    if inputs.extractor:
        dim = inputs.extractor.feature_dim
        widths[inputs.extractor.lda] = dim, dim in (front_end.dim, network.feature_dim)
    for path, (dim, fits) in widths.items():
        if not fits:
            raise VtlnError(
                f"{path} is for features of {dim} columns, but {config} gives {front_end.dim}"
                f"{' and pitch' if inputs.has_pitch else ''}; restore the files that the model was made with"
            )
    return replace(front_end, pitch_dims=pitch_dims)


def is_online_model(path: str | Path) -> bool:
    """Tell whether a directory holds an nnet3 model, rather than a GMM system or nothing."""
    directory = Path(path)
    return (directory / _VOSK_NETWORK).is_file() or is_nnet3(directory / "final.mdl")


def open_online_model(path: str | Path) -> OnlineModel:
    """Describe the nnet3 model in a directory, and check that its files are whole and belong together."""
    directory = Path(path)
    network_file = _network_file(directory)
    network = read_network(network_file)
    layout = _layout_of(directory, network_file)
    if layout is Layout.VOSK:
        inputs = _vosk_inputs(directory, network_file, network)
    elif layout is Layout.ONLINE:
        inputs = _online_inputs(directory, network)
    else:
        inputs = _experiment_inputs(directory, network)
    if inputs.feature_config:
        features = read_feature_conf(inputs.feature_config, inputs.kind)
    else:
        features = Extractor(getattr(FrontEnd, inputs.kind)(), Framing())
    recorded = network.recorded_warp
    return OnlineModel(
        directory=directory,
        layout=layout,
        network=network_file,
        feature_config=inputs.feature_config,
        front_end=_with_pitch(features.front_end, inputs, network_file, network),
        framing=features.framing,
        input_cmvn=inputs.cmvn,
        extractor=inputs.extractor,
        recorded_warp=recorded,
        checksum=recorded.original_checksum if recorded else network.file_checksum,
    )
