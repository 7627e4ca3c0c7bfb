"""These scenarios call the names in `kaldi_vtln.__all__`. Each function named `python_*` is one.

They import the package themselves, because `compare_commits.py` lists them without choosing a version.
"""

import dataclasses
import random
from typing import Any

import kaldiio
import numpy as np

from comparison.command_scenarios import AUDIO_METHODS, METHODS, VOICES
from comparison.inputs import features_of, read_table, recordings_of, shell
from comparison.recording import Run, scenarios_in


def mfcc() -> Any:
    """Give the front end of the reference corpora."""
    import kaldi_vtln

    return kaldi_vtln.FrontEnd.mfcc(use_energy=False)


def trained(run: Run) -> Any:
    """Give the reference that the command line trained."""
    import kaldi_vtln

    return kaldi_vtln.Reference.load(run.output_of("train"))


def follow(run: Run, name: str, stream: Any, utterances: list[np.ndarray], *, with_vad: bool = False) -> None:
    """Feed a stream in chunks of uneven size, and record its warp after each."""
    feats, warps = np.concatenate(utterances), []
    for chunk in np.split(feats, np.cumsum(np.resize([7, 90, 33], len(feats) // 44))):
        stream.accept(chunk, chunk[:, 0] > feats[:, 0].mean() if with_vad else None)
        warps.append(stream.warp)
    stream.flush()
    run.keep(name, {"warps": warps, "features": stream.transform(feats[:100])})
    run.keep_transforms(name, stream.current)


def python_fit(run: Run) -> None:
    import kaldi_vtln

    reference = kaldi_vtln.fit(features_of("men"), mfcc(), num_gauss=16, train_iters=3, num_workers=2)
    reference.save(run.out / "voice.npz")
    run.keep("options", dataclasses.asdict(reference.options()))
    transforms = reference.estimate(features_of("women"))
    transforms.save(run.out / "warps")
    run.keep_transforms("found", transforms)
    run.keep_transforms("loaded", kaldi_vtln.Transforms.load(run.out / "warps"))


def python_methods(run: Run) -> None:
    reference, utterances = trained(run), features_of("women")["fbbh"]
    for method in METHODS:
        found = reference.estimate(utterances, method=method)
        run.keep_transforms(method, found)
        run.keep(f"{method}/level-kept/features", found.transform(utterances[0]))
        run.keep(f"{method}/centred/features", found.transform(utterances[0], subtract_mean=True))


def python_options(run: Run) -> None:
    import kaldi_vtln

    reference, women = trained(run), features_of("women")
    run.keep_transforms("per-utt", reference.estimate(women, per_utt=True, num_workers=2))
    run.keep_transforms("vote", reference.estimate(women, search="vote", max_utts=3))
    run.keep_transforms("one-array", reference.estimate(women["fash"][0]))
    voiced = [kaldi_vtln.Speech(each, voiced=each[:, 0] > each[:, 0].mean()) for each in women["fash"]]
    run.keep_transforms("voiced", reference.estimate(voiced))
    hierarchical = kaldi_vtln.Reference.load(run.output_of("train-hierarchical"))
    run.keep_transforms("hierarchical", hierarchical.estimate(women))
    with run.refused("fft"):
        reference.estimate(women, method="fft")
    with run.refused("columns"):
        reference.estimate(women["fash"][0][:, :12])


def python_labels(run: Run) -> None:
    import kaldi_vtln

    shell(
        "gunzip -c exp/tri_male_ali/ali.1.gz exp/tri_male/first_pass/ali.1.gz | "
        "ali-to-phones --per-frame exp/tri_male/final.mdl ark:- ark,t:phones.txt"
    )
    phones = read_table("phones.txt")

    def labelled(name: str) -> dict[str, list[Any]]:
        speakers: dict[str, list[Any]] = {}
        for key, feats in kaldiio.load_scp(f"data/{name}/feats.scp").items():
            labels = np.minimum(np.array(phones[key].split(), int) - 2, 30)  # silence is 1; the last are rare
            speakers.setdefault(key.split("-")[0], []).append(kaldi_vtln.Speech(feats, labels=labels))
        return speakers

    reference = kaldi_vtln.fit(labelled("men"), mfcc(), num_gauss=16, train_iters=3)
    reference.save(run.out)
    run.keep_transforms("labelled", reference.estimate(labelled("women")))
    run.keep_transforms("unlabelled", reference.estimate(features_of("women")))


def python_voices(run: Run) -> None:
    import kaldi_vtln

    for voice in VOICES:
        run.keep_transforms(
            voice, kaldi_vtln.Reference.built_in(voice, mfcc()).estimate(features_of("women"))
        )


def python_model(run: Run) -> None:
    import kaldi_vtln

    for system in ("tri_male", "lda_male", "no-cmvn", "ubm"):
        model = kaldi_vtln.Model(f"exp/{system}", mfcc(), lang=None if system == "ubm" else "data/lang")
        for method in ("bli", "bli+fmllr"):
            run.keep_transforms(
                f"{system}/{method}", model.estimate(features_of("women")["fbbh"], method=method)
            )


def python_stored(run: Run) -> None:
    import kaldi_vtln

    for name in ("format1", "format2/features", "format2/audio"):
        run.keep_transforms(name, kaldi_vtln.Transforms.load(f"stored/{name}"))
    for name in ("untidy-adults", "aligned-bli+fmllr", "aligned-cox", "tuned-folder"):
        run.keep_transforms(name, kaldi_vtln.Transforms.load(run.output_of(name) / "warps"))


def python_untidy(run: Run) -> None:
    reference = trained(run)
    for name in ("untidy", "half-rate", "long"):
        run.keep_transforms(name, reference.estimate(features_of(name)))


def python_estimate_warp(run: Run) -> None:
    import kaldi_vtln

    samples, rate = recordings_of("four")["fcaw"]
    model = kaldi_vtln.Model("exp/tri_male", mfcc(), lang="data/lang")
    targets = {"reference": trained(run), "model": model, "tuned": run.output_of("evaluate")}
    for name, target in (targets | {voice: voice for voice in VOICES}).items():
        run.keep_transforms(name, kaldi_vtln.estimate_warp(samples, rate, target))
    run.keep_transforms("fft", kaldi_vtln.estimate_warp(samples, rate, method="fft"))
    formants = run.output_of("train-formant")
    run.keep_transforms("formant", kaldi_vtln.estimate_warp(samples, rate, formants, search="formant"))
    stereo = (32767 * np.stack([samples[0], samples[0] / 2])).astype(np.int16)
    run.keep_transforms("stereo", kaldi_vtln.estimate_warp(stereo, rate))


def python_estimate_warp_untidy(run: Run) -> None:
    import kaldi_vtln

    for speaker, (samples, rate) in (recordings_of("untidy") | recordings_of("8k")).items():
        run.keep_transforms(speaker, kaldi_vtln.estimate_warp(samples, rate))


def python_warp_audio(run: Run) -> None:
    import kaldi_vtln

    (samples, *_), rate = recordings_of("untidy")["narrow"]
    found = kaldi_vtln.estimate_warp(samples, rate)
    stereo = (32767 * np.stack([samples, samples / 2], 1)).astype(np.int16)
    for method in AUDIO_METHODS:
        run.keep(f"{method}/found/samples", kaldi_vtln.warp_audio(samples, rate, found, audio_method=method))
        run.keep(f"{method}/stereo/samples", kaldi_vtln.warp_audio(stereo, rate, 1.15, audio_method=method))


def python_random_audio_warp(run: Run) -> None:
    import kaldi_vtln

    samples, rate = recordings_of("four")["marh"]
    childlike = {"target": "children", "audio_method": "envelope+pitch"}
    for name, options in {"plain": {"p": 0.7}, "childlike": childlike}.items():
        augment = kaldi_vtln.RandomAudioWarp(**options)
        random.seed(1)
        run.keep(name, [{"samples": augment(each, rate)} for each in samples])


def python_warp_matrix(run: Run) -> None:
    import kaldi_vtln

    front_ends = {
        "mfcc": kaldi_vtln.FrontEnd.mfcc(),
        "htk": kaldi_vtln.FrontEnd.mfcc(htk_compat=True, pitch_dims=3),
        "fbank": kaldi_vtln.FrontEnd.fbank(num_mel_bins=80, high_freq_hz=-400),
        "plp": kaldi_vtln.FrontEnd.plp(),
    }
    for name, front_end in front_ends.items():
        run.keep(
            name, [{"matrix": kaldi_vtln.warp_matrix(front_end, warp)} for warp in (0.6, 0.9, 1.0, 1.25)]
        )


def python_stream(run: Run) -> None:
    import kaldi_vtln

    reference, utterances = trained(run), features_of("women")["fbbh"]
    run.keep_transforms("empty", kaldi_vtln.StreamingEstimator(reference).current)
    follow(run, "plain", kaldi_vtln.StreamingEstimator(reference), utterances)
    follow(run, "vad", kaldi_vtln.StreamingEstimator(reference, update_frames=100), utterances, with_vad=True)
    old = kaldi_vtln.Reference.load("stored/format2/an4_men")
    follow(
        run, "format2", kaldi_vtln.StreamingEstimator(old, update_frames=100, method="bli+cox"), utterances
    )
    stream = kaldi_vtln.StreamingEstimator(reference, update_frames=100)
    stream.accept(utterances[0])
    follow(run, "late-vad", stream, utterances[1:], with_vad=True)
    stream = kaldi_vtln.StreamingEstimator(reference, update_frames=200, window_frames=400)
    follow(run, "long", stream, features_of("long")["long"][:20])


def python_stream_untidy(run: Run) -> None:
    import kaldi_vtln

    reference = kaldi_vtln.Reference.built_in("adults", mfcc())
    for speaker, utterances in (features_of("untidy") | features_of("half-rate")).items():
        stream = kaldi_vtln.StreamingEstimator(reference, update_frames=150, window_frames=600)
        follow(run, speaker, stream, utterances)


SCENARIOS = scenarios_in(globals(), "python_")
