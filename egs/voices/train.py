"""Train the voices that ship with the package, from data directories with a wav.scp and a spk2gender.

The shipped file is from the first stages of the two Kaldi recipes:

    python egs/voices/train.py egs/speechocean762/s5/data/adults egs/an4/s5/data/male

It learns a reference as `kaldi-vtln train` does. Each frame is then shared among that reference's Gaussians,
which are measured again on a finer filterbank that has the speaker's warp.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import kaldi_vtln
from kaldi_vtln.audio.sound_features import DEFAULT_EXTRACTOR, features_of
from kaldi_vtln.families.warp_functions import warped_edges_mel
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.front_end import cosine_basis
from kaldi_vtln.features.pipeline import Moments, Pipeline, cmvn_stats
from kaldi_vtln.features.utterances import Speaker, Utterance
from kaldi_vtln.kaldi.data_dir import read_data_dir
from kaldi_vtln.kaldi.wav_scp import AudioTable
from kaldi_vtln.voices.shipped import FRONT_END, NUM_CEPS, VOICE_FILE, VOICES, Voice

USUAL, FINE = DEFAULT_EXTRACTOR, Extractor(FRONT_END, DEFAULT_EXTRACTOR.framing)
CENTRING_ROUNDS = 3


def read(paths: list[Path]) -> tuple[dict[str, list[np.ndarray]], np.ndarray]:
    """Each speaker's recordings, and whether they are a man."""
    audio, is_man = {}, []
    for path in paths:
        data, table = read_data_dir(path, index="wav.scp"), AudioTable(path, USUAL)
        for speaker, keys in data.spk2utt.items():
            audio[f"{path}/{speaker}"] = [table.samples(key) for key in keys]
            is_man.append(data.sexes()[speaker] == "m")
    return audio, np.array(is_man)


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
    estimator, deltas = reference.estimator(reference.options), Pipeline(1 + NUM_CEPS)
    features, matrix = estimator.features, estimator.candidates(np.array([[warp]]), [])[0, 0]
    speech = [
        (each, labels.rows, fine_values(audio[int(each.key)], warp))
        for each, labels in features.speech(speaker)
    ]
    mean = np.concatenate([fine[rows] for _, rows, fine in speech]).mean(0)
    for utterance, rows, fine in speech:
        centred = features.normalise(features.cleaned(utterance.feats, speaker), features.centre(speaker))
        usual = estimator.space.apply(
            matrix, features.pipeline.expand(features.pipeline.splice(centred), rows)
        )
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
    return Voice(counts / counts.sum(), means, covariances, np.ones(len(VOICES)))


def centred(voice: Voice, feats, is_man: np.ndarray) -> Voice:
    """So that the average man, or woman, gets a warp of 1. For "adults", the two sexes weigh the same."""
    men, women = is_man / is_man.sum(), ~is_man / (~is_man).sum()
    weights = {"adults": (men + women) / 2, "men": men, "women": women}
    for _ in range(CENTRING_ROUNDS):
        found = {
            name: kaldi_vtln.Reference(voice.reference(name, USUAL.front_end)).estimate(feats)
            for name in VOICES
        }
        averages = [weights[name] @ [found[name][speaker].warp for speaker in feats] for name in VOICES]
        voice = replace(voice, warps=voice.warps * averages)
    return voice


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, default=VOICE_FILE)
    args = parser.parse_args()
    audio, is_man = read(args.data)
    feats = {speaker: [features_of(each, USUAL) for each in own] for speaker, own in audio.items()}
    reference = kaldi_vtln.fit(feats, USUAL.front_end)
    voice = centred(measured(reference.model, audio, feats, reference.estimate(feats).warps), feats, is_man)
    voice.save(args.out)
    print(f"{is_man.sum()} men and {(~is_man).sum()} women; centres {voice.warps.round(3)}; wrote {args.out}")


if __name__ == "__main__":
    main()
