"""Train the voices that ship with the package, from data directories with a wav.scp and a spk2gender.

The shipped file is from those that egs/training_speakers.py writes:

    python egs/voices/train.py data/librispeech data/speechocean762 data/an4

It learns a reference as `kaldi-vtln train` does. Each frame is then shared among that reference's Gaussians,
which are measured again on a finer filterbank that has the speaker's warp. The men and women of the first
directory set where a warp of 1 lies.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import kaldi_vtln
from kaldi_vtln.datasets.data_dir.stored_features import speakers_of
from kaldi_vtln.features.extraction import DEFAULT_EXTRACTOR, Extractor
from kaldi_vtln.features.front_end import cosine_basis
from kaldi_vtln.features.pipeline import Moments, Pipeline, cmvn_stats
from kaldi_vtln.formats.kaldi.data_dir import read_data_dir
from kaldi_vtln.formats.kaldi.wav_scp import AudioTable
from kaldi_vtln.speech.analysis import analyse
from kaldi_vtln.speech.utterances import Speaker, Utterance
from kaldi_vtln.targets.reference_target import reference_target
from kaldi_vtln.targets.voices import FRONT_END, MEASURED_VOICES, NUM_CEPS, VOICE_FILE, Voice
from kaldi_vtln.warp.warp_functions import warped_edges_mel

USUAL, FINE = DEFAULT_EXTRACTOR, Extractor(FRONT_END, DEFAULT_EXTRACTOR.framing)
CENTRING_ROUNDS = 3


def read(path: Path) -> dict[str, list[np.ndarray]]:
    """Each speaker's recordings."""
    spk2utt, table = read_data_dir(path, index="wav.scp").spk2utt, AudioTable(path, USUAL)
    return {f"{path}/{speaker}": [table.samples(key) for key in keys] for speaker, keys in spk2utt.items()}


def fine_values(samples: np.ndarray, warp: float) -> np.ndarray:
    """`(T, K)`: the log energy and the cepstra, through a warped filterbank."""
    bank = FINE.filterbanks(warped_edges_mel(FRONT_END, np.array([warp]), function="kaldi"))
    blocks = FINE.frames(samples, seed=0)
    feats = np.concatenate(
        [FINE.features(FINE.fft_power(frames), energy, bank)[0] for frames, energy in blocks]
    )
    dct = cosine_basis(np.arange(FRONT_END.num_mel_bins), FRONT_END.num_mel_bins)[:, :NUM_CEPS]
    return np.column_stack([feats[:, 0], feats[:, 1:] @ dct])


def shared_frames(reference, audio, feats, warp) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each utterance of a speaker: posteriors `(G, T)` of the speech, and its values `(T, 3, K)`."""
    utterances = [Utterance(str(number), each) for number, each in enumerate(feats)]
    speaker = Speaker("", Moments.from_stats(sum(map(cmvn_stats, feats))), lambda: utterances)
    target, deltas = reference_target(reference, reference.options), Pipeline(1 + NUM_CEPS)
    view = target.view()
    features, matrix = view.features, view.candidates.at(np.array([[warp]]), [])[0, 0]
    # Every speaker is scored on the reference's whole band, even if their own is narrower.
    speech = analyse(speaker, target.analysis._replace(features_for=lambda _band: features))
    spoken = [
        (each, labels.rows, fine_values(audio[int(each.key)], warp)) for each, labels in speech.utterances()
    ]
    mean = np.concatenate([fine[rows] for _, rows, fine in spoken]).mean(0)
    for utterance, rows, fine in spoken:
        centred = features.normalise(speech.cleaned(utterance.feats), speech.centre)
        unwarped = features.pipeline.expand(features.pipeline.splice(centred), rows)
        usual = view.candidates.space.apply(matrix, unwarped)
        values = deltas.expand(deltas.splice(fine - mean), rows)
        yield reference.ubm.posteriors(usual)[0], values.reshape(len(rows), 3, -1)


def measured(reference, audio, feats, warps) -> Voice:
    counts = sums = squares = 0.0
    for speaker in audio:
        for shares, values in shared_frames(reference, audio[speaker], feats[speaker], warps[speaker]):
            counts += shares.sum(1, dtype=float)
            sums += np.tensordot(shares, values, 1).astype(float)
            squares += np.tensordot(shares, values[..., None] * values[..., None, :], 1).astype(float)
    means = sums / counts[:, None, None]
    covariances = squares / counts[:, None, None, None] - means[..., None] * means[..., None, :]
    return Voice(counts / counts.sum(), means, covariances, np.ones(len(MEASURED_VOICES)))


def centred(voice: Voice, all_feats, path: Path) -> Voice:
    """So that the average man, or woman, gets a warp of 1. For "adults", the two sexes weigh the same."""
    speakers = speakers_of(read_data_dir(path, index="wav.scp"))
    sexes = {speaker: info.sex for speaker, info in speakers.items() if info.sex}
    feats = {speaker: all_feats[f"{path}/{speaker}"] for speaker in sexes}
    is_man = np.array([sex == "m" for sex in sexes.values()])
    men, women = is_man / is_man.sum(), ~is_man / (~is_man).sum()
    weights = {"adults": (men + women) / 2, "men": men, "women": women}
    for _ in range(CENTRING_ROUNDS):
        found = {
            name: kaldi_vtln.Reference(voice.reference(name, USUAL.front_end)).estimate(feats, scorer=False)
            for name in MEASURED_VOICES
        }
        averages = [
            weights[name] @ [found[name][speaker].warp for speaker in feats] for name in MEASURED_VOICES
        ]
        voice = replace(voice, warps=voice.warps * averages)
    return voice


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, default=VOICE_FILE)
    args = parser.parse_args()
    audio = {speaker: own for path in args.data for speaker, own in read(path).items()}
    feats = {speaker: [USUAL.compute(each) for each in own] for speaker, own in audio.items()}
    reference = kaldi_vtln.fit(feats, USUAL.front_end, exhaustive=True, scorer=False)
    voice = measured(reference.model, audio, feats, reference.estimate(feats, scorer=False).warps)
    voice = centred(voice, feats, args.data[0])
    voice.save(args.out)
    print(f"{len(audio)} speakers; centres {voice.warps.round(3)}; wrote {args.out}")


if __name__ == "__main__":
    main()
