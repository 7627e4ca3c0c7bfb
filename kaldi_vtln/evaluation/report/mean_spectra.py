"""The report's charts of mean spectra before and after the warp."""

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.evaluation.report.findings import Findings
from kaldi_vtln.evaluation.report.markup import code, figure, figures, note
from kaldi_vtln.evaluation.report.svg import Axis, Chart, Series
from kaldi_vtln.features.front_end import FrontEnd, hz_to_mel

_TICKS_HZ = (200, 500, 1000, 2000, 4000, 7000, 12000, 20000)  # that the frequency axis may label


def _shapes_db(front_end: FrontEnd, means: Array) -> Array:
    """Turn mean features `(N, D)` into log mel spectra `(N, num_mel_bins)` in dB, without level and tilt.

    Those are mostly gain, pre-emphasis and the microphone, and with `--use-energy` the level is not stored.
    """
    line = np.vander(np.arange(front_end.num_mel_bins), 2)
    channels = means @ front_end.to_channels.T
    db_per_unit = 10 / np.log(10) * front_end.to_log_power
    return db_per_unit * (channels - channels @ np.linalg.pinv(line).T @ line.T)


def before_and_after(found: Findings) -> tuple[Array, Array]:
    """Compute every key's mean spectrum in dB `(N, num_mel_bins)`, before its warp and after it.

    Warps are rounded to 0.001, so that many keys share a matrix.
    """
    settings, means, entries = found.settings, found.means, list(found.stored.entries.values())
    warped, rounded = np.empty_like(means), found.warps.round(3)
    _, firsts, kinds = np.unique(
        np.c_[rounded, found.bands_hz], axis=0, return_index=True, return_inverse=True
    )
    for kind, first in enumerate(firsts):
        matrix, rows = (
            settings.warp_matrices([entries[first]._replace(warp=rounded[first])], applied=False)[0],
            kinds.ravel() == kind,
        )
        warped[rows] = means[rows] @ matrix.T
    return _shapes_db(settings.warping.front_end, means), _shapes_db(settings.warping.front_end, warped)


def _drawing(front_end: FrontEnd, lines: dict[Series, Array], covers: Array) -> str:
    """Draw some spectra on a mel axis. The vertical axis takes in the values in `covers` too."""
    centres = front_end.centres_hz
    ticks = {float(hz_to_mel(hz)): f"{hz / 1000:g}" for hz in _TICKS_HZ if centres[0] <= hz <= centres[-1]}
    chart = Chart(
        Axis("frequency (kHz, on a mel scale)", ticks=ticks, margin=0.02),
        Axis("dB, without level and tilt", covers=[covers.min(), covers.max()]),
    )
    for series, shape in lines.items():
        chart.add("line", series, hz_to_mel(centres), shape)
    return chart.draw()


def _thirds(found: Findings, front_end: FrontEnd, before: Array, after: Array) -> list[str]:
    """Compare the mean spectra of the thirds with the lowest and highest warps, before and after warping."""
    ordered = found.usable[np.argsort(found.warps[found.usable], kind="stable")]
    size = max(1, len(ordered) // 3)
    groups = {
        Series(f"{name} warps ({found.warps[rows].mean():.2f})", style): rows
        for name, style, rows in (("low", "b", ordered[:size]), ("high", "a", ordered[-size:]))
    }
    averages = np.array([[shapes[rows].mean(0) for rows in groups.values()] for shapes in (before, after)])
    drawings = [_drawing(front_end, dict(zip(groups, pair, strict=True)), averages) for pair in averages]
    gaps = np.sqrt(np.square(averages[:, 0] - averages[:, 1]).mean(1))
    return [
        figure(
            "Short and long vocal tracts, before",
            drawings[0],
            f"The mean spectra of the third of the {found.noun}s with the lowest warps and the third with "
            f"the highest. A shorter tract has its peaks further right. They differ by {gaps[0]:.1f} dB RMS.",
        ),
        figure(
            "The same, after",
            drawings[1],
            f"The peaks should be closer; the spectra now differ by {gaps[1]:.1f} dB RMS. A mean includes "
            "silence and the microphone, which the warp moves too, so in noisy data the gap may not shrink.",
        ),
    ]


def spectra(found: Findings) -> str:
    """Make the section on spectra: short against long vocal tracts, and one strongly warped speaker."""
    if not found.settings.family:
        return note(
            "These results came from <code>--lvtln</code>, which has no front end to give a spectrum."
        )
    front_end, rows = found.settings.warping.front_end, found.usable
    before, after = before_and_after(found)
    inside = rows if found.at_limit[rows].all() else rows[~found.at_limit[rows]]
    row = inside[np.abs(np.log(found.warps[inside])).argmax()]
    lines = {
        Series("before", "c"): before[row],
        Series(f"after warp {found.warps[row]:.3f}", "a"): after[row],
    }
    whose = "" if found.noun == "speaker" else "the speaker of "
    one = figure(
        f"One strongly warped {found.noun}",
        _drawing(front_end, lines, before[row]),
        f"The mean spectrum of {whose}{code(found.keys[row])}. "
        "A warp below 1 moves the peaks to lower frequencies, and one above 1 to higher.",
    )
    drawn = figures(*(_thirds(found, front_end, before, after) if len(rows) > 1 else []), one)
    if not found.options.form.warps:
        return drawn + note("This is what the warps would do. <code>--method=cox</code> does not apply them.")
    return drawn + (note("This is the warp alone, without Cox's shift.") if found.shifts else "")
