"""Passes of a recogniser over warped clips. Those that finish are kept, so that a run can resume."""

import hashlib
import json
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.atomic import new_file
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.evaluation.breakdowns import BreakdownCheck, FirstPassFailed, Heard
from kaldi_vtln.evaluation.clips import Clip
from kaldi_vtln.evaluation.messages import CAVEAT_PREFIX
from kaldi_vtln.evaluation.recogniser import Recogniser
from kaldi_vtln.evaluation.text_comparison import TextComparison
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

    A pass in which the recogniser breaks down is an error, and is not kept.

    Args:
        recogniser: What is run.
        out_dir: Where that file is. Passes that an unfinished run left in it are not made again.
        scratch: A folder for the warped files of one pass at a time.
        planned: How many passes there will be, for the log.
        timeout: Seconds that the recogniser may go without an answer. With 0, the limit follows from the
            length of the audio, and then from how long the earlier passes took.
        num_workers: How many processes warp the clips.
        model: The recogniser's own, for clips whose warp goes into its weights.
        comparison: How answers are compared with transcripts, in the check for a breakdown.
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
        comparison: TextComparison | None = None,
    ) -> None:
        self._recogniser, self._file, self._scratch = recogniser, out_dir / PASSES_FILE, scratch
        self._planned, self._timeout, self._num_workers = planned, timeout, num_workers
        self._fingerprint, self.count = recogniser.fingerprint, 0
        self._model, self._breakdowns = model, BreakdownCheck(comparison or TextComparison())
        self._clips: dict[str, Clip] = {}  # of every pass so far, for the controls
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
        self._clips |= {clip.key: clip for clip in clips}
        digest = hashlib.sha256(ascii((self._fingerprint, sorted(treatments.items()))).encode())
        for clip in clips:
            digest.update(ascii(clip.key).encode() + clip.file.read_bytes())
        name, title = digest.hexdigest(), f"pass {self.count} of {self._planned}"
        if self._kept.get(name, {}).keys() == {clip.key for clip in clips}:
            log.info(
                "%s: kept from an unfinished run; if the recogniser has changed, remove %s", title, self._file
            )
        else:
            log.info("%s: %s%s", title, what, self._time_left())
            try:
                self._kept[name] = self._checked_pass(clips, treatments, title)
            except FirstPassFailed as error:
                self._file.unlink(missing_ok=True)
                raise VtlnError(
                    f"in {title}, {error}\nThe passes so far cannot be trusted, so none is kept. "
                    "Run the same command to start again."
                ) from error
            except VtlnError as error:
                raise VtlnError(f"in {title}, {error}{self._how_to_resume()}") from error
            self._file.parent.mkdir(parents=True, exist_ok=True)
            with new_file(self._file) as stream:
                stream.write(json.dumps(self._kept).encode())
        if not treatments:
            self._breakdowns.remember_first_pass({clip.key: clip.text for clip in clips}, self._kept[name])
        return self._kept[name]

    def _checked_pass(
        self, clips: Sequence[Clip], treatments: Mapping[str, Treatment], title: str
    ) -> dict[str, str]:
        """Run the recogniser on the clips, and raise an error if it broke down on the way."""
        started, patience = time.monotonic(), self._timeout or self._patience(clips)
        heard = self._hear(clips, treatments, patience, title)
        for line in heard.messages if not self._durations else ():
            if line.startswith(CAVEAT_PREFIX):
                log.warning("%s", line.removeprefix(CAVEAT_PREFIX))
        self._durations.append(time.monotonic() - started)

        def control(keys: Sequence[str], own: Mapping[str, Treatment]) -> Heard:
            return self._hear([self._clips[key] for key in keys], own, patience, f"checking {title}")

        self._breakdowns.check(
            {clip.key: clip.text for clip in clips},
            heard,
            again=lambda keys: control(keys, treatments),
            unwarped=lambda keys: control(keys, {}),
        )
        return heard.words

    def _how_to_resume(self) -> str:
        """Say what a rerun will not have to do again, as the last line of an error."""
        if self.count == 1:
            return ""
        finished = "The first pass is" if self.count == 2 else f"The first {self.count - 1} passes are"
        return f"\n{finished} kept in {self._file}. Mend the cause, and run the same command to go on."

    def _hear(
        self, clips: Sequence[Clip], treatments: Mapping[str, Treatment], patience: float, title: str
    ) -> Heard:
        """Run the recogniser on the clips, with their warps in the audio or in its model.

        Each run has new paths and its own copies of the audio, in case it caches or changes its files.
        """
        messages: list[str] = []
        with tempfile.TemporaryDirectory(prefix="pass-", dir=self._scratch) as folder:
            if self._model and any(each.audio_method == IN_WEIGHTS for each in treatments.values()):
                answers = self._heard_by_copies(self._model, clips, treatments, patience, messages)
            else:
                files = self._warped(clips, treatments, Path(folder))
                answers = self._recogniser.recognise(files, patience, messages)
            return Heard(dict(progress(answers, total=len(clips), what=title)), messages)

    def _heard_by_copies(
        self,
        model: WarpableModel,
        clips: Sequence[Clip],
        treatments: Mapping[str, Treatment],
        patience: float,
        messages: list[str],
    ) -> Iterator[tuple[str, str]]:
        """Recognise the clips as they are, with a copy of the model for each of their warps in turn."""
        copy = self._scratch / "warped-model"
        for warp in dict.fromkeys(treatments[clip.key].warp for clip in clips):
            model.write_copy(warp, copy)
            files = {clip.key: clip.file for clip in clips if treatments[clip.key].warp == warp}
            yield from Recogniser.of(f"vosk:{copy}").recognise(files, patience, messages)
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

    def _warped(
        self, clips: Sequence[Clip], treatments: Mapping[str, Treatment], folder: Path
    ) -> dict[str, Path]:
        """Write the clips' audio files to a folder, warped or copied, and give their paths by key."""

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
