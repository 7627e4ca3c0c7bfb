"""Converting times to frames as lhotse does.

Extractors step by a whole number of samples: at 22,050 Hz, a shift of "10 ms" is 220 of them.
"""


def hop_samples(frame_shift: float, sampling_rate: int) -> int:
    """Convert a frame shift in seconds to the whole number of samples that an extractor steps by."""
    return max(int(frame_shift * sampling_rate + 1e-6), 1)


def frames_in(seconds: float, frame_shift: float, sampling_rate: int) -> int:
    """Count the frames in a duration, rounding as lhotse's `compute_num_frames` does."""
    hop = hop_samples(frame_shift, sampling_rate)
    return (round(seconds * sampling_rate) + hop // 2) // hop


def rows_of(start: float, duration: float, frame_shift: float, sampling_rate: int) -> slice:
    """Find the frames of a supervision or a track, from its start and duration in seconds.

    As in lhotse, the number of frames depends on the duration alone.
    """
    first = frames_in(start, frame_shift, sampling_rate)
    return slice(first, first + frames_in(duration, frame_shift, sampling_rate))
