"""Times as frames. Extractors step by a whole number of samples: at 22,050 Hz, "10 ms" is 220 of them."""


def hop_samples(frame_shift: float, sampling_rate: int) -> int:
    return max(int(frame_shift * sampling_rate + 1e-6), 1)


def frames_in(seconds: float, frame_shift: float, sampling_rate: int) -> int:
    """Rounded as by lhotse's `compute_num_frames`."""
    hop = hop_samples(frame_shift, sampling_rate)
    return (round(seconds * sampling_rate) + hop // 2) // hop


def rows_of(start: float, duration: float, frame_shift: float, sampling_rate: int) -> slice:
    """As lhotse places a supervision or a track: the number of frames depends on the duration alone."""
    first = frames_in(start, frame_shift, sampling_rate)
    return slice(first, first + frames_in(duration, frame_shift, sampling_rate))
