"""Reading a Kaldi data directory that has a `wav.scp` and no features."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

from kaldi_vtln.datasets.audio.computed_features import computed_dataset
from kaldi_vtln.datasets.audio.recordings import Recordings
from kaldi_vtln.datasets.data_dir.finding_config import saved_configs
from kaldi_vtln.datasets.data_dir.stored_features import speakers_of
from kaldi_vtln.datasets.request import DEFAULT_MFCC_CONFIG, Request
from kaldi_vtln.formats.annotations.turns import seconds
from kaldi_vtln.formats.kaldi.archive_marks import reads_marked_audio
from kaldi_vtln.formats.kaldi.data_dir import DataDir, read_data_dir
from kaldi_vtln.formats.kaldi.text import read_table, words
from kaldi_vtln.formats.kaldi.wav_scp import Segment, open_recording
from kaldi_vtln.formats.sound.sound import Sound
from kaldi_vtln.keys import kaldi_sorted
from kaldi_vtln.progress import log
from kaldi_vtln.speech.contents import Scope
from kaldi_vtln.speech.dataset import Dataset


class ListedRecordings(Recordings):
    """Recordings that are listed as in a `wav.scp`, with their speakers."""

    def open(self, recording: str) -> AbstractContextManager[Sound]:
        return open_recording(self.sources[recording])

    def channel_of(self, key: str, configured: int) -> int | None:
        """Give the first channel, as Kaldi does, unless the segment or the config names another."""
        named = self.segments[key].channel
        return max(configured, 0) if named is None else named

    def listed_seconds(self) -> Mapping[str, float]:
        """Read `reco2dur`, and `utt2dur` where each utterance is a recording."""
        rows = {} if (self.data.path / "segments").exists() else self.data.optional_table("utt2dur")
        rows |= self.data.optional_table("reco2dur")
        return {key: seconds(row, f"{self.data.path}, the duration of {key}") for key, row in rows.items()}

    def are_warped(self) -> bool:
        return reads_marked_audio(map(str, self.sources.values()))


def _sides(data: DataDir) -> dict[str, int]:
    """Give channel 1 to the recordings that `reco2file_and_channel` puts on the second side of a call."""
    rows = data.optional_table("reco2file_and_channel").items()
    return {recording: 1 for recording, row in rows if words(row)[1:2] in (["B"], ["b"], ["2"])}


def data_dir_recordings(path: Path) -> Recordings:
    """Read a data directory's `wav.scp`, with its segments, channels and speakers."""
    table, sources = path / "segments", read_table(path / "wav.scp")
    data = read_data_dir(path, needs_speakers=False, index=table.name if table.exists() else "wav.scp")
    if table.exists():
        listed = {key: Segment.parse(key, row, table) for key, row in read_table(table).items()}
    else:
        listed = {key: Segment(key) for key in sources}
    if strays := kaldi_sorted(listed.keys() - data.utt2spk.keys()):
        log.warning(
            "ignoring %d utterances of %s that have no speaker, such as %s", len(strays), path, strays[0]
        )
    sides = _sides(data)
    segments = {
        key: each._replace(channel=sides.get(each.recording)) if each.channel is None else each
        for key, each in listed.items()
        if key in data.utt2spk and each.recording in sources
    }
    return ListedRecordings(data, sources, segments, speakers_of(data))


def open_audio_data_dir(request: Request, scope: Scope, stack: ExitStack) -> Dataset:
    """Compute a data directory's features, with the config that was saved in it or else with its recipe's."""
    in_recipe = {"mfcc": DEFAULT_MFCC_CONFIG} if DEFAULT_MFCC_CONFIG.exists() else {}
    own_configs = saved_configs(request.data) or in_recipe
    return computed_dataset(data_dir_recordings(request.data), request, scope, stack, own_configs)
