"""Reading a Kaldi data directory that has features."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.datasets.data_dir.finding_config import found_config
from kaldi_vtln.datasets.request import FrontEndOptions, Request
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.formats.kaldi.archive_marks import is_marked, reads_marked_audio
from kaldi_vtln.formats.kaldi.data_dir import DataDir, read_data_dir
from kaldi_vtln.formats.kaldi.records import read_matrix, read_vector
from kaldi_vtln.formats.kaldi.tables import ScriptTable
from kaldi_vtln.formats.kaldi.text import read_table
from kaldi_vtln.formats.kaldi.wav_scp import AudioTable
from kaldi_vtln.progress import log
from kaldi_vtln.speech.contents import Contents, FeatureConfig, Readers, Scope, StoredCmvn
from kaldi_vtln.speech.dataset import Dataset
from kaldi_vtln.speech.utterances import SpeakerInfo, speaker_info


def has_normalised_features(data_dir: Path) -> bool:
    """Tell whether a data directory's features, or the audio behind them, are marked as normalised."""
    with suppress(VtlnError):  # the features need no wav.scp
        if reads_marked_audio(read_table(data_dir / "wav.scp").values()):
            return True
    return is_marked(read_table(data_dir / "feats.scp").values())


def _fake_dims(stats: Array | None) -> tuple[int, ...]:
    """Find the columns that `compute_cmvn_stats.sh --fake` or `--fake-dims` keeps CMVN from changing."""
    if stats is None or stats.shape[0] != 2 or not stats[0, -1] > 0:
        return ()
    return tuple(np.flatnonzero((stats[0, :-1] == 0) & (stats[1, :-1] == stats[0, -1])).tolist())


def speakers_of(data: DataDir) -> dict[str, SpeakerInfo]:
    """Read each speaker's sex and age from `spk2gender` and `spk2age`, where the directory has those."""
    sexes, ages = data.optional_table("spk2gender"), data.optional_table("spk2age")
    return {name: speaker_info(sexes.get(name), ages.get(name)) for name in data.spk2utt}


def data_dir_contents(data: DataDir, stack: ExitStack, audio_for: FeatureConfig | None = None) -> Contents:
    """Open the features, CMVN statistics and VAD of a data directory. `stack` closes them.

    With `audio_for`, the config of the features, their audio can be read too.
    """

    def table(name: str, parser: Any, *, lazily: bool = False) -> Any:
        """Open one of the directory's scp files, or give None if it is not there."""
        return (
            stack.enter_context(ScriptTable(data.path / name, parser, lazily=lazily))
            if (data.path / name).exists()
            else None
        )

    feats, cmvn, vad = (
        table("feats.scp", read_matrix, lazily=True),
        table("cmvn.scp", read_matrix),
        table("vad.scp", read_vector),
    )
    if strays := [key for key in feats.entries if key not in data.utt2spk]:
        log.warning(
            "ignoring %d utterances of %s that have no speaker, such as %s",
            len(strays),
            feats.name,
            strays[0],
        )
    first = next((key for key in data.spk2utt if cmvn and key in cmvn.entries), None)
    stats = cmvn.get(first) if first else None
    fake_dims = _fake_dims(stats)
    is_fake = stats is not None and len(fake_dims) == stats.shape[-1] - 1 > 0
    if is_fake:
        log.info("%s/cmvn.scp is from compute_cmvn_stats.sh --fake, so means are not normalised", data.path)
    audio = None
    if audio_for and audio_for.framing:
        audio = AudioTable(data.path, Extractor(audio_for.front_end, audio_for.framing)).get
    read_stats = cmvn.get if cmvn and not is_fake and (first or data.has_speakers) else None
    return Contents(
        str(data.path),
        data.spk2utt,
        Readers(feats.get, voiced=vad and vad.get, audio=audio),
        StoredCmvn(read_stats, is_fake, () if is_fake else fake_dims),
        speakers_of(data),
    )


def config_of(data: DataDir, options: FrontEndOptions) -> FeatureConfig:
    """Find and read the config that made a data directory's features."""
    feats = ScriptTable(data.path / "feats.scp", read_matrix, lazily=True)
    with feats:
        return found_config(options, data.path, feats).read()


def open_data_dir(request: Request, scope: Scope, stack: ExitStack) -> Dataset:
    """Open the stored features of a data directory, with the config that made them."""
    path = request.data
    data = read_data_dir(path, needs_speakers=not scope.per_utt)
    if has_normalised_features(path):
        log.warning(
            "%s has features that are already normalised, so any warp found now is only what remains", path
        )
    config = config_of(data, request.front_end) if request.front_end else None
    return Dataset(data_dir_contents(data, stack, config if request.needs_audio else None), config, scope)
