"""These scenarios work on lhotse's cuts, in Python and by commands. Each function named `lhotse_*` is one.

They import the package themselves, because `compare_commits.py` lists them without choosing a version.
"""

import functools
import random
from pathlib import Path
from typing import Any

from comparison.command_scenarios import AUDIO_METHODS, SMALL
from comparison.inputs import read_table
from comparison.recording import Run, scenarios_in


@functools.cache
def audio_cuts(folder: str) -> Any:
    """Give a cut with one supervision for each recording in `folder/`."""
    from lhotse import CutSet, Recording, SupervisionSegment

    cuts = []
    for path in sorted(Path("folder", folder).glob("*/*.wav")):
        cut = Recording.from_file(path).to_cut()
        cut.supervisions = [
            SupervisionSegment(cut.id, cut.id, 0, cut.duration, text="A", speaker=path.parent.name)
        ]
        if cut.duration > 0.05:  # lhotse cannot compute features of less
            cuts.append(cut)
    return CutSet.from_cuts(cuts)


@functools.cache
def stored_cuts(folder: str) -> Any:
    """Give the same cuts with stored filterbanks."""
    from lhotse import Fbank, NumpyFilesWriter

    cuts = audio_cuts(folder)
    return cuts.compute_and_store_features(
        Fbank(), f"fbank-{folder}", storage_type=NumpyFilesWriter, progress_bar=False
    ).to_eager()


def awkward_cuts() -> Any:
    """Give a cut of two speakers, a mixture, and cuts that are padded, noisy, upsampled or speakerless."""
    from lhotse import CutSet, Recording, SupervisionSegment
    from lhotse.utils import fastcopy

    call = Recording.from_file("folder/turns/call.wav").to_cut()
    for key, row in read_table("data/call-wav/segments").items():
        start, end = map(float, row.split()[1:])
        call.supervisions.append(
            SupervisionSegment(key, "call", start, end - start, text="A", speaker=key[:3])
        )
    cuts = audio_cuts("four")
    mixed = fastcopy(cuts["fbbh-0"].append(cuts["marh-0"]), id="mixed")
    padded = cuts["fcaw-0"].pad(duration=6, preserve_id=True)
    noise = audio_cuts("untidy")["hiss-0"].drop_supervisions()
    noisy = cuts["menk-1"].mix(noise, snr=15, preserve_id="left")
    upsampled = audio_cuts("8k")["marh-1"].resample(16000)
    return CutSet.from_cuts([call, mixed, padded, noisy, upsampled, cuts["menk-0"].drop_supervisions()])


def keep_cuts(run: Run, name: str, cuts: Any) -> None:
    """Record the marks of some cuts, with their stored features or else their audio."""
    for cut in cuts:
        marks = {"cut": cut.custom, "supervisions": [each.custom for each in cut.supervisions]}
        run.keep(f"{name}/{cut.id}", marks | {"duration": cut.duration})
        if not cut.has_features:
            run.keep(f"{name}/{cut.id}/samples", cut.load_audio())
        elif "lilcom" in cut.features.storage_type:
            run.keep(f"{name}/{cut.id}/compressed", cut.load_features())
        else:
            run.keep(f"{name}/{cut.id}/features", cut.load_features())


def lhotse_fit(run: Run) -> None:
    from lhotse import Fbank, NumpyFilesWriter

    from kaldi_vtln import lhotse as vtln

    cuts = stored_cuts("four")
    reference = vtln.fit(cuts, Fbank(), num_gauss=16, train_iters=3)
    reference.save(run.out)
    transforms = vtln.estimate(cuts, reference)
    transforms.save(run.out / "warps")
    run.keep_transforms("found", transforms)
    with NumpyFilesWriter("fbank-normalised") as writer:
        normalised = vtln.store_normalised(cuts, transforms, writer).to_eager()
    keep_cuts(run, "stored", normalised)
    keep_cuts(run, "attached", vtln.attach_warps(cuts.subset(first=1), transforms))
    run.keep("loaded/features", vtln.load_normalised(cuts[0], transforms))
    with run.refused("twice"):
        vtln.load_normalised(normalised[0], transforms)
    vtln.export_data_dir(normalised.subset(first=4), run.out / "exported")


def lhotse_targets(run: Run) -> None:
    from lhotse import Fbank, Mfcc

    import kaldi_vtln
    from kaldi_vtln import lhotse as vtln

    stored, audio = stored_cuts("four"), audio_cuts("four")
    run.keep_transforms("per-utt", vtln.estimate(stored, "women", Fbank(), per_utt=True, num_workers=2))
    run.keep_transforms("fmllr", vtln.estimate(stored, "adults", Fbank(), method="bli+fmllr", max_utts=2))
    run.keep_transforms("tuned", vtln.estimate(stored, run.output_of("evaluate"), Fbank()))
    run.keep_transforms("mfcc", vtln.estimate(audio, "children", Mfcc()))
    model = kaldi_vtln.Model("exp/tri_male", vtln.front_end_of(Mfcc()), lang="data/lang")
    run.keep_transforms("model", vtln.estimate(audio, model, Mfcc()))


def lhotse_untidy(run: Run) -> None:
    from lhotse import Fbank

    from kaldi_vtln import lhotse as vtln

    run.keep_transforms("stored", vtln.estimate(stored_cuts("untidy"), "adults", Fbank()))
    some = audio_cuts("untidy").filter(lambda cut: cut.id.startswith(("couple", "narrow", "silent")))
    run.keep_transforms("audio", vtln.estimate(some.to_eager(), "adults", Fbank()))


def lhotse_awkward_cuts(run: Run) -> None:
    from lhotse import Fbank
    from lhotse.dataset import OnTheFlyFeatures

    from kaldi_vtln import lhotse as vtln

    cuts = awkward_cuts()
    transforms = vtln.estimate(cuts, "adults", Fbank())
    run.keep_transforms("found", transforms)
    run.keep(
        "batch/features", vtln.NormalisedFeatures(transforms, OnTheFlyFeatures(Fbank()))(cuts)[0].numpy()
    )
    run.keep("mixed/samples", vtln.warp_audio(cuts["mixed"], transforms).load_audio())


def lhotse_datasets(run: Run) -> None:
    import torch
    from lhotse import Fbank

    from kaldi_vtln import lhotse as vtln

    cuts = stored_cuts("four").subset(first=4).to_eager()
    batch = vtln.NormalisedFeatures(vtln.estimate(cuts, "men", Fbank()))(cuts)[0]
    run.keep("batch/features", batch.numpy())
    torch.manual_seed(0)
    run.keep("perturbed/features", vtln.RandomWarp(Fbank(), p=0.7)(batch).numpy())
    random.seed(0)
    childlike = vtln.RandomAudioWarp(target="children", audio_method="envelope+pitch")
    keep_cuts(run, "childlike", childlike(cuts.subset(first=2).to_eager()))


def lhotse_warp_audio(run: Run) -> None:
    from lhotse import Fbank

    from kaldi_vtln import lhotse as vtln

    cuts = audio_cuts("four").subset(first=2).to_eager()
    transforms = vtln.estimate(cuts, "men", Fbank())
    for method in AUDIO_METHODS:
        warped = vtln.warp_audio(cuts, transforms, audio_method=method).to_eager()
        warped.to_file(run.out / f"{method}.jsonl.gz")
        keep_cuts(run, method, warped)
    run.keep("recording/samples", vtln.warp_audio(cuts[0].recording, 1.1).load_audio(offset=0.5, duration=1))


def lhotse_commands(run: Run) -> None:
    from lhotse import CutSet, Fbank

    Fbank().to_yaml("fbank.yml")
    for name, cuts in {"stored": stored_cuts("four"), "audio": audio_cuts("four")}.items():
        cuts.to_file(f"{name}.jsonl.gz")
        run.command(f"estimate --target=adults --fbank-config=fbank.yml {name}.jsonl.gz @/{name}")
        run.command(f"apply {name}.jsonl.gz @/{name} {name}-vtln.jsonl.gz")
        keep_cuts(run, f"applied-{name}", CutSet.from_file(f"{name}-vtln.jsonl.gz"))
    run.command(f"train {SMALL} --fbank-config=fbank.yml stored.jsonl.gz @/trained")


SCENARIOS = scenarios_in(globals(), "lhotse_")
