"""Passes of a recogniser over warped clips. Those that finish are kept, so that a run can resume."""

import hashlib
import json
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.atomic import new_file
from kaldi_vtln.evaluation.clips import Clip
from kaldi_vtln.evaluation.recogniser import Recogniser
from kaldi_vtln.evaluation.warpable_model import IN_WEIGHTS, WarpableModel
from kaldi_vtln.formats.sound.sound_files import open_sound
from kaldi_vtln.formats.sound.writing import KALDI_WAV
from kaldi_vtln.progress import log, progress
from kaldi_vtln.warp.audio_methods import AUDIO_METHODS
from kaldi_vtln.warp.envelope import AudioWarp, Turn
from kaldi_vtln.warp.warped_file import write_warped
from kaldi_vtln.workers import forked_map

PASSES_FILE = "unfinished_passes.json"

# These set the default timeout. They were chosen by hand; no measurement is recorded.
_START_SECONDS = 120  # that any pass is allowed for the recogniser to start
_SLOWEST = 10  # seconds that the first pass is allowed for each second of audio
_SLACK = 4  # times the longest pass so far, which a later pass is allowed


class Treatment(NamedTuple):
    """How one clip is warped in a pass."""

    warp: AudioWarp
    audio_method: str  # or `IN_WEIGHTS`


class Passes:
    """Runs a recogniser over warped clips, a pass at a time, and keeps each pass's words in `PASSES_FILE`.

    Args:
        recogniser: What is run.
        out_dir: Where that file is. Passes that an unfinished run left in it are not made again.
        scratch: A folder for the warped files of one pass at a time.
        planned: How many passes there will be, for the log.
        timeout: Seconds that the recogniser may go without an answer. With 0, the limit follows from the
            length of the audio, and then from how long the earlier passes took.
        num_workers: How many processes warp the clips.
        model: The recogniser's own, for clips whose warp goes into its weights.
    """

    def __init__(
        self,
        recogniser: Recogniser,
        out_dir: Path,
        scratch: Path,
        planned: int,
        timeout: float,
        num_workers: int,
        model: WarpableModel | None = None,
    ) -> None:
        self._recogniser, self._file, self._scratch = recogniser, out_dir / PASSES_FILE, scratch
        self._planned, self._timeout, self._num_workers = planned, timeout, num_workers
        self._fingerprint, self.count = recogniser.fingerprint, 0
        self._model = model
        self._durations: list[float] = []
        self._kept: dict[str, dict[str, str]] = {}
        with suppress(OSError, ValueError, AttributeError):
            kept = json.loads(self._file.read_bytes()).items()
            self._kept = {name: {key: str(words) for key, words in own.items()} for name, own in kept}

    def run(self, clips: Sequence[Clip], treatments: Mapping[str, Treatment], what: str) -> dict[str, str]:
        """Make one pass, and give the words that were heard in each clip, by key.

        `treatments` are by key too, and a clip that has none is not warped. `what` is for the log.
        """
        self.count += 1
        digest = hashlib.sha256(ascii((self._fingerprint, sorted(treatments.items()))).encode())
        for clip in clips:
            digest.update(ascii(clip.key).encode() + clip.file.read_bytes())
        name, title = digest.hexdigest(), f"pass {self.count} of {self._planned}"
        if self._kept.get(name, {}).keys() == {clip.key for clip in clips}:
            log.info(
                "%s: kept from an unfinished run; if the recogniser has changed, remove %s", title, self._file
            )
            return self._kept[name]
        log.info("%s: %s%s", title, what, self._time_left())
        started, patience = time.monotonic(), self._timeout or self._patience(clips)
        if self._model and any(each.audio_method == IN_WEIGHTS for each in treatments.values()):
            answers = self._heard_by_copies(self._model, clips, treatments, patience)
        else:
            files = self._warped(clips, treatments)
            answers = self._recogniser.recognise(files, patience, must_hear=not treatments)
        self._kept[name] = dict(progress(answers, total=len(clips), what=title))
        self._durations.append(time.monotonic() - started)
        self._file.parent.mkdir(parents=True, exist_ok=True)
        with new_file(self._file) as stream:
            stream.write(json.dumps(self._kept).encode())
        return self._kept[name]

    def _heard_by_copies(
        self,
        model: WarpableModel,
        clips: Sequence[Clip],
        treatments: Mapping[str, Treatment],
        patience: float,
    ) -> Iterator[tuple[str, str]]:
        """Recognise the clips as they are, with a copy of the model for each of their warps in turn."""
        copy = self._scratch / "warped-model"
        for warp in sorted({each.warp for each in treatments.values()}):
            model.write_copy(warp, copy)
            files = {clip.key: clip.file for clip in clips if treatments[clip.key].warp == warp}
            yield from Recogniser.of(f"vosk:{copy}").recognise(files, patience)
            shutil.rmtree(copy)

    def _time_left(self) -> str:
        """Estimate how long the remaining passes will take, as the end of a line of the log."""
        if not self._durations:
            return ""
        each = sum(self._durations) / len(self._durations)
        return f"; about {timedelta(seconds=round(each * (self._planned - self.count + 1)))} left"

    def _patience(self, clips: Sequence[Clip]) -> float:
        """Choose the default timeout in seconds. It covers a whole pass, as all answers may come last."""
        if self._durations:
            return _START_SECONDS + _SLACK * max(self._durations)
        return _START_SECONDS + _SLOWEST * sum(clip.seconds for clip in clips)

    def _warped(self, clips: Sequence[Clip], treatments: Mapping[str, Treatment]) -> dict[str, Path]:
        """Write this pass's audio files, warped or copied, and give their paths by key.

        Each pass has new paths and its own copies, in case a recogniser caches or changes its files.
        """
        shutil.rmtree(self._scratch / f"pass{self.count - 1}", ignore_errors=True)
        (folder := self._scratch / f"pass{self.count}").mkdir()

        def write(clip: Clip) -> Path:
            if clip.key not in treatments:
                return shutil.copyfile(clip.file, folder / clip.file.name)
            warp, method = treatments[clip.key]
            with open_sound(clip.file, clip.key) as sound:
                write_warped(sound, [Turn(warp)], folder / clip.file.name, KALDI_WAV, AUDIO_METHODS[method])
            return folder / clip.file.name

        return dict(
            zip((clip.key for clip in clips), forked_map(write, clips, self._num_workers), strict=True)
        )
