"""Draw the README's figure: one vowel of AN4's women and men before and after VTLN, and their warps.

The warps come from the features alone. Kaldi's forced alignments only pick out the vowel's frames to draw.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import gzip
import sys
from pathlib import Path

import kaldiio
import matplotlib.pyplot as plt
import numpy as np
from common import AN4

import kaldi_vtln

IMAGE = Path(__file__).resolve().parents[1] / "docs/vtln.png"
FRONT_END = kaldi_vtln.FrontEnd.mfcc(use_energy=False)
VOWEL, WORD = "EH", "ten"
# Names and colours; the line styles tell them apart in greyscale.
SEXES = {"f": ("women", "#d55e00", "-"), "m": ("men", "#0072b2", "--")}
FREQUENCIES_HZ = np.linspace(150, 4000, 300)


def read_table(path: str) -> dict[str, str]:
    return dict(line.split(maxsplit=1) for line in Path(path).read_text().splitlines())


def read_speech() -> tuple[dict[str, list[np.ndarray]], dict[str, np.ndarray]]:
    """Each speaker's utterances, and its frames of the vowel."""
    phone_of = np.load("exp/tri_all/model.npz")["phone_of_transition"]
    vowel = int(read_table("data/lang/phones.txt")[VOWEL])
    with gzip.open("exp/tri_all_ali/ali.1.gz") as stream:
        alignments = dict(kaldiio.load_ark(stream))
    utt2spk, speakers, vowels = read_table("data/train/utt2spk"), {}, {}
    for key, feats in kaldiio.load_scp_sequential("data/train/feats.scp"):
        speakers.setdefault(utt2spk[key], []).append(feats)
        if key in alignments:
            vowels.setdefault(utt2spk[key], []).append(feats[phone_of[alignments[key]] == vowel])
    return speakers, {speaker: np.concatenate(parts) for speaker, parts in vowels.items()}


def spectrum_db(mfcc: np.ndarray) -> np.ndarray:
    """The smooth spectrum that an MFCC vector holds, at FREQUENCIES_HZ, less its overall level (c0)."""
    bins, lifter, orders = FRONT_END.num_mel_bins, FRONT_END.cepstral_lifter, np.arange(1, len(mfcc))
    low, high = np.log1p(np.array([FRONT_END.low_freq_hz, FRONT_END.sample_rate_hz / 2]) / 700)
    channels = (np.log1p(FREQUENCIES_HZ / 700) - low) / (high - low) * (bins + 1) - 1
    cosines = np.sqrt(2 / bins) * np.cos(np.pi / bins * np.outer(channels + 0.5, orders))
    cepstra = mfcc[1:] / (1 + lifter / 2 * np.sin(np.pi * orders / lifter))
    return 10 / np.log(10) * cosines @ cepstra


def draw_spectra(axes: plt.Axes, vowels: dict[str, np.ndarray], sexes: dict[str, str]) -> None:
    for sex, (name, colour, style) in SEXES.items():
        spectra = [spectrum_db(frames.mean(0)) for key, frames in vowels.items() if sexes[key] == sex]
        quartiles = np.percentile(spectra, [25, 75], axis=0)
        axes.fill_between(FREQUENCIES_HZ / 1000, *quartiles, color=colour, alpha=0.15, linewidth=0)
        axes.plot(FREQUENCIES_HZ / 1000, np.mean(spectra, 0), style, color=colour, linewidth=2.2, label=name)
    axes.set(xlabel="frequency (kHz)", xlim=(0, FREQUENCIES_HZ[-1] / 1000), xticks=range(5))


def draw_warps(axes: plt.Axes, warps: dict[str, float], sexes: dict[str, str]) -> None:
    edges = np.arange(0.7, 1.31, 0.02)
    for sex, (name, colour, _) in SEXES.items():
        own = [warp for key, warp in warps.items() if sexes[key] == sex]
        counts, _, _ = axes.hist(own, edges, color=colour, alpha=0.8, edgecolor="white")
        axes.text(np.median(own), counts.max() + 0.5, f"{len(own)} {name}", color=colour, ha="center")
    axes.set(xlabel="warp (lower: shorter vocal tract)", ylabel="speakers")
    axes.set_xlim(min(warps.values()) - 0.04, max(warps.values()) + 0.04)
    axes.margins(y=0.15)
    axes.locator_params(axis="y", integer=True, nbins=5)


def main() -> None:
    if not AN4.is_dir():
        sys.exit(f"{AN4} is missing; set KALDI_VTLN_SHARED to the directory of reference corpora")
    os.chdir(AN4)  # the paths in feats.scp start there
    (speakers, vowels), sexes = read_speech(), read_table("data/train/spk2gender")
    transforms = kaldi_vtln.fit(speakers, FRONT_END).estimate(speakers)

    plt.rcParams.update({"font.size": 11, "axes.spines.top": False, "axes.spines.right": False})
    figure, (before, warps, after) = plt.subplots(1, 3, figsize=(10, 3.5), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.1, h_pad=0.08)
    after.sharey(before)
    draw_spectra(before, vowels, sexes)
    draw_warps(warps, transforms.warps, sexes)
    draw_spectra(after, {key: transforms[key].transform(frames) for key, frames in vowels.items()}, sexes)
    before.set(title=f"Before: the vowel of \u201c{WORD}\u201d", ylabel="level (dB)")
    warps.set(title="VTLN finds each speaker's warp")
    after.set(title="After: the peaks line up", ylabel="level (dB)")
    for axes in (before, after):
        axes.legend(frameon=False, loc="lower right")
    figure.supxlabel("Speech: AN4, Carnegie Mellon University", x=0.99, ha="right", size=9, color="#555555")
    figure.savefig(IMAGE, dpi=120, facecolor="white")  # opaque, so that it reads on a dark page too
    print(IMAGE)


if __name__ == "__main__":
    main()
