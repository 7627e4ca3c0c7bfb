"""`demo`: a data directory of synthetic speakers, put through `estimate` and `apply`."""

import os
from pathlib import Path

import numpy as np

from kaldi_vtln.atomic import new_files
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.kaldi.text import write_table
from kaldi_vtln.kaldi.writers import staged_archive
from kaldi_vtln.warping import synthesis
from kaldi_vtln.workflows.apply import apply
from kaldi_vtln.workflows.estimate import Request, estimate
from kaldi_vtln.workflows.results import read_summary
from kaldi_vtln.workflows.sources import FrontEndSource

_TRACTS_CM = np.linspace(13.5, 18.5, 12)
_UTTERANCES_EACH = 6
_LENGTHS_FILE = "spk2tract_cm"


def make_data_dir(path: Path, tracts_cm: dict[str, float], *, utterances_each: int, seed: int = 0) -> None:
    """With audio, features and their `mfcc.conf`."""
    import soundfile

    random = np.random.default_rng(seed)
    utt2spk = {f"{speaker}-{n + 1}": speaker for speaker in tracts_cm for n in range(utterances_each)}
    with new_files(path, owned=["wav"], marker="feats.scp", claim=_LENGTHS_FILE) as stage:
        (stage / "wav").mkdir()
        (stage / "mfcc.conf").write_text("--use-energy=false\n")
        extractor = read_feature_conf(stage / "mfcc.conf", "mfcc")
        filterbank = extractor.filterbanks(np.ones(1), function="kaldi", num_points=extractor.fft_size // 2)
        with staged_archive(stage, "feats", final_dir=path) as write:
            for key, speaker in sorted(utt2spk.items()):
                pitch_hz = 110 * (synthesis.STANDARD_TRACT_CM / tracts_cm[speaker]) ** 2
                samples = synthesis.utterance(tracts_cm[speaker], pitch_hz, random)
                with open(stage / "wav" / f"{key}.wav", "wb") as stream:
                    soundfile.write(stream, samples, synthesis.SAMPLE_RATE_HZ, format="WAV")
                blocks = extractor.frames(samples, seed=seed)
                feats = [
                    extractor.features(extractor.fft_power(f), energies, filterbank)[0]
                    for f, energies in blocks
                ]
                write(key, np.concatenate(feats))
        write_table(stage / "utt2spk", utt2spk)
        write_table(
            stage / "spk2utt", {s: " ".join(sorted(u for u in utt2spk if utt2spk[u] == s)) for s in tracts_cm}
        )
        write_table(stage / "wav.scp", {key: str(path.resolve() / "wav" / f"{key}.wav") for key in utt2spk})
        write_table(
            stage / "spk2gender", {speaker: "f" if cm < 16 else "m" for speaker, cm in tracts_cm.items()}
        )
        write_table(stage / _LENGTHS_FILE, {speaker: f"{cm:.2f}" for speaker, cm in tracts_cm.items()})


def demo(out_dir: Path) -> str:
    """Return a table of the planted warps beside the found ones."""
    data, vtln, normalised = out_dir / "data", out_dir / "vtln", out_dir / "data_vtln"
    if (
        any(os.path.lexists(path) for path in (data, vtln, normalised))
        and not (data / _LENGTHS_FILE).exists()
    ):
        raise VtlnError(f"{out_dir} has data that the demo did not make; name another directory")
    tracts_cm = {f"spk{number + 1:02}": float(cm) for number, cm in enumerate(_TRACTS_CM)}
    make_data_dir(data, tracts_cm, utterances_each=_UTTERANCES_EACH)
    estimate(Request(data, vtln, front_end=FrontEndSource(mfcc_config=data / "mfcc.conf")))
    apply(data, vtln, normalised)
    found, lines, errors = read_summary(vtln)["speakers"], ["speaker  tract (cm)  planted  found"], []
    for speaker, cm in tracts_cm.items():
        planted, warp = cm / _TRACTS_CM.mean(), found[speaker]["warp"]
        lines.append(f"{speaker:7}  {cm:10.1f}  {planted:7.3f}  {warp:5.3f}")
        errors.append(abs(warp - planted))
    lines.append(
        f"Mean absolute error {np.mean(errors):.3f}. Transforms: {vtln}. Normalised data: {normalised}."
    )
    return "\n".join(lines)
