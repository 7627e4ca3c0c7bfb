"""These scenarios run the commands, on the inputs that `inputs.py` describes.

In a command line, `@` is the scenario's own directory, and `@name` is that of another scenario.
"""

import re
import shlex
import shutil
import sys
from pathlib import Path

from comparison.inputs import read_table, shell, write_table
from comparison.recording import Run, Scenario

METHODS = ("bli", "lilt", "cox", "bli+cox", "lilt+cox", "bli+fmllr", "lilt+fmllr")  # and fft, from audio
VOICES = ("adults", "men", "women", "children")
AUDIO_METHODS = ("envelope", "envelope+pitch", "resample")

SMALL = "--num-gauss=16 --train-iters=3"
MEN_ALIGNED = "--ali-dir=exp/tri_male_ali --lang=data/lang"
ALIGNED = "--ali-dir=exp/tri_male/first_pass --lang=data/lang"
MODEL = "--target=model --model-dir=exp/tri_male --lang=data/lang"
REFERENCE = "--vtln-dir=@train"
ADULTS = "--target=adults"
LVTLN = "an4/kaldi_outputs/lvtln/final.lvtln"
TARGETS = {
    "reference": REFERENCE,
    "adults": ADULTS,
    "model": MODEL,
    "aligned": ALIGNED,
    "lda": "--target=model --model-dir=exp/lda_male --lang=data/lang",
    "lda-aligned": "--ali-dir=exp/lda_male/first_pass --lang=data/lang",
    "labelled": f"{ALIGNED} --vtln-dir=@train-labelled",
}
OPTIONS = {
    "per-utt": "--per-utt",
    "norm-none": "--norm-type=none",
    "norm-diag": "--norm-type=diag",
    "logdet": "--logdet-scale=1 --normalize-var=false",
    "max-utts": "--max-utts=1",
    "exhaustive": "--exhaustive --num-iters=2",
    "grid": "--min-warp=0.92 --max-warp=1.2 --warp-step=0.01 --warp-prior=0 --warp-function=paper",
    "vote": "--search=vote",
    "workers": "--num-threads=2",
}
FRONT_ENDS = {
    "plp": "--plp-config=configs/plp.conf",
    "fbank": "--fbank-config=configs/fbank.conf",
    "hires": "--mfcc-config=configs/hires.conf",
    "telephone": "--mfcc-config=configs/telephone.conf",
    "pitch": "--mfcc-config=configs/mfcc.conf",
}

SCENARIOS: dict[str, Scenario] = {}


def add(name: str, *lines: str, status: int = 0) -> None:
    """Add a scenario that runs some command lines in turn, each of which must end with `status`."""
    if name in SCENARIOS:
        raise ValueError(f"two scenarios are named {name}")
    SCENARIOS[name] = lambda run: [run.command(line, status) for line in lines]


def add_estimate(name: str, options: str, data: str, *applications: str) -> None:
    """Add a scenario that estimates, and then runs `apply` with each of the options in `applications`."""
    applying = (f"apply {each} {data} @/warps @/new{number}" for number, each in enumerate(applications))
    add(name, f"estimate {options} {data} @/warps", *applying)


# Training
add("train", "train data/mixed @")
add("train-labelled", f"train {SMALL} {MEN_ALIGNED} data/men @")
add("train-labelled-lda", f"train {SMALL} --ali-dir=exp/lda_male_ali --lang=data/lang data/men @")
add("train-options", f"train {SMALL} --anchor=false --speech-share=0.6 --method=lilt --per-utt data/men @")
add("train-few-gaussians", "train --num-gauss=8 data/men @", "estimate --vtln-dir=@ data/children @/children")
add("train-fmllr", f"train {SMALL} --method=bli+fmllr data/men @")
add("train-norm-vars", f"train {SMALL} --model-dir=exp/norm-vars data/men @")
add("train-workers", f"train {SMALL} --num-threads=2 --max-utts=3 data/men @")
add("train-sampled", "train --num-gauss=16 --train-iters=1 data/crowd @")
add("train-wav", f"train {SMALL} data/four-wav @")
add("train-folder", f"train {SMALL} folder/four @")
add("train-untidy", f"train {SMALL} data/untidy @")
add("train-hierarchical", f"train {SMALL} --search=hierarchical data/mixed @")
add("train-formant", f"train {SMALL} --search=formant {MEN_ALIGNED} data/men-wav @")

# Targets and methods
for target, options in TARGETS.items():
    for method in METHODS if target in ("reference", "aligned") else ("bli", "bli+cox", "bli+fmllr"):
        add_estimate(f"{target}-{method}", f"{options} --method={method}", "data/women", "")
for voice in VOICES:
    add_estimate(f"voice-{voice}", f"--target={voice}", "data/children")
add("demo", "demo @")
for stored in (
    "format1",
    "format2/features",
):  # these are of synthetic speakers, and real ones do not fit them
    add_estimate(f"stored-{stored.replace('/', '-')}", f"--vtln-dir=stored/{stored}", "@demo/data")
for stored in ("format1/an4_men", "format2/an4_men"):
    add(
        f"stored-{stored.replace('/', '-')}",
        *(f"estimate --vtln-dir=stored/{stored} data/{data} @/{data}" for data in ("women", "children")),
    )
add_estimate("stored-format2-untidy", "--vtln-dir=stored/format2/an4_men", "data/untidy")
add_estimate("own-average", "", "data/women")
add_estimate("own-average-folder", "", "folder/four")
add_estimate("ubm", "--target=model --model-dir=exp/ubm", "data/women")
add_estimate("lvtln", f"{ALIGNED} --lvtln={LVTLN}", "data/women")
add_estimate(
    "posteriors", f"{ALIGNED} '--post=ark:gunzip -c exp/tri_male/first_pass/post.1.gz |'", "data/women"
)
add_estimate("reference-for-lda", f"{REFERENCE} --model-dir=exp/lda_male --method=bli+fmllr", "data/women")
OCEAN_LANG = "--lang=speechocean762/data/lang"
OCEAN_MODEL = "speechocean762/exp/tri_adult"
add_estimate("children-model", f"--target=model --model-dir={OCEAN_MODEL} {OCEAN_LANG}", "data/children")
add_estimate("children-aligned", f"--ali-dir={OCEAN_MODEL}/first_pass {OCEAN_LANG}", "data/children")
add_estimate("children-reference", REFERENCE, "data/children")

# Options that take other paths through the code
for option, flags in OPTIONS.items():
    for target in ("reference", "model", "aligned"):
        add_estimate(f"{target}-{option}", f"{TARGETS[target]} {flags}", "data/women")
for system in ("norm-vars", "no-cmvn"):
    add_estimate(f"reference-{system}", f"{REFERENCE} --model-dir=exp/{system}", "data/women", "")
    add_estimate(
        f"model-{system}", f"--target=model --model-dir=exp/{system} --lang=data/lang", "data/women", ""
    )
    labels = "'--ali=ark:gunzip -c exp/tri_male/first_pass/ali.1.gz |' --lang=data/lang"
    add_estimate(f"aligned-{system}", f"--ali-dir=exp/{system} {labels}", "data/women")
add_estimate("aligned-mixtures", f"{ALIGNED} --merge-mixtures=false", "data/women")
add_estimate(
    "aligned-cox-inverse", f"{ALIGNED} --method=cox --cox-features=inverse --num-bands=3", "data/women"
)
add_estimate("aligned-fmllr-no-prior", f"{ALIGNED} --method=bli+fmllr --fmllr-prior=0", "data/women")
add_estimate("adults-per-utt", f"{ADULTS} --per-utt", "data/women", "")
add_estimate("adults-no-scorer", f"{ADULTS} --per-utt --scorer=false", "data/women")
add_estimate("reference-vad", REFERENCE, "data/vad", "")
add_estimate("reference-fake-cmvn", REFERENCE, "data/fake-cmvn", "")
add_estimate("model-vad", MODEL, "data/vad")
for name, config in FRONT_ENDS.items():
    add_estimate(f"front-end-{name}", f"{ADULTS} {config}", f"data/{name}", config)
    add(f"front-end-{name}-train", f"train {SMALL} {config} data/{name} @")
for name in ("plp", "fbank", "telephone"):
    add_estimate(f"front-end-{name}-wav", f"{ADULTS} {FRONT_ENDS[name]}", "data/women-wav", "")
for name, flags in {
    "warp-only": "--warp-only",
    "compressed": "--compress",
    "level": "--norm-means=false",
}.items():
    add(f"apply-{name}", f"apply {flags} data/women @reference-bli/warps @/{name}")

# Searches
for search in ("hierarchical", "flat"):
    add_estimate(f"search-{search}", f"--vtln-dir=@train-hierarchical --search={search}", "data/women")
add_estimate(
    "search-hierarchical-aligned",
    f"{ALIGNED} --vtln-dir=@train-hierarchical --search=hierarchical",
    "data/women",
)
add_estimate(
    "search-formant", "--vtln-dir=@train-formant --search=formant", "data/women-wav", "--spectrum=lpc"
)
add_estimate(
    "search-formant-aligned",
    f"{ALIGNED} --vtln-dir=@train-formant --search=formant",
    "data/women-wav",
    f"--spectrum=fft --warp-frames=vowels {ALIGNED}",
)
for target in ("reference", "model", "aligned"):
    add_estimate(f"{target}-fft", f"{TARGETS[target]} --method=fft", "data/women-wav", "")

# Audio
EVERY_AUDIO_METHOD = [f"--audio --audio-method={method}" for method in AUDIO_METHODS]
add_estimate("folder", ADULTS, "folder/four", "", *EVERY_AUDIO_METHOD)
add_estimate("folder-children", "--target=children", "folder/four", "--audio --audio-method=envelope+pitch")
add_estimate(
    "folder-per-utt", f"{REFERENCE} --per-utt --num-threads=2", "folder/four", "--audio --num-threads=2"
)
add_estimate("folder-model", f"{MODEL} --method=bli+fmllr", "folder/four", "")
add_estimate("folder-by-file", f"{ADULTS} --speakers=file", "folder/four/fbbh")
add_estimate("folder-one-file", ADULTS, "folder/four/fbbh/fbbh-0.wav")
add_estimate("folder-formats", ADULTS, "folder/formats", "", "--audio --audio-format=same")
add_estimate("folder-8k", ADULTS, "folder/8k", "--audio")
add_estimate("folder-turns", ADULTS, "folder/turns", *EVERY_AUDIO_METHOD)
add_estimate("folder-table", ADULTS, "folder/table", "", "--audio --audio-method=resample")
add_estimate("folder-channels", f"{ADULTS} --speakers=channel", "folder/stereo", "--audio")
add_estimate("wav", REFERENCE, "data/women-wav", "", *EVERY_AUDIO_METHOD)
add_estimate("wav-aligned", ALIGNED, "data/women-wav")
add_estimate("wav-segments", ADULTS, "data/call-wav", "", "--audio", "--audio --audio-method=resample")
add_estimate("wav-and-features", ADULTS, "data/four", "--audio")
add(
    "warp-audio",
    *(
        f"warp-audio --warp=0.85 --audio-method={each} folder/four/fbbh/fbbh-0.wav @/{each}.wav"
        for each in AUDIO_METHODS
    ),
    "warp-audio --warp=1.2 --low-freq=300 --high-freq=3400 --warp-function=paper "
    "folder/formats/fejs/c.wav @/band.wav",
    "to-wav folder/formats/fejs/b.flac @/plain.wav",
)
add("prepare", "prepare folder/turns @/turns", "prepare folder/four @/four")
add("evaluate", f"evaluate '--recogniser={shlex.quote(sys.executable)} recogniser.py wav' data/test-wav @")
add_estimate("tuned-folder", "--vtln-dir=@evaluate", "folder/four", "--audio")
add_estimate("tuned-features", "--vtln-dir=@evaluate", "data/women", "")

# Untidy speech
add_estimate("untidy-folder", ADULTS, "folder/untidy", "--audio")
add_estimate("untidy-wav", ADULTS, "data/untidy-wav")
add_estimate("untidy-adults", ADULTS, "data/untidy", "")
add_estimate("untidy-reference", REFERENCE, "data/untidy")
add_estimate("untidy-model", MODEL, "data/untidy", "")
add_estimate("untidy-fmllr", f"{REFERENCE} --method=bli+fmllr", "data/untidy")
add_estimate("untidy-cox", f"{REFERENCE} --method=bli+cox", "data/untidy")
add_estimate("untidy-vote", f"{REFERENCE} --search=vote", "data/untidy")
add_estimate("untidy-per-utt", f"{ADULTS} --per-utt", "data/untidy")
add_estimate("untidy-model-fmllr", f"{MODEL} --method=bli+fmllr --fmllr-prior=100", "data/untidy")
add_estimate("untidy-energy", f"{ADULTS} --mfcc-config=configs/energy.conf", "data/untidy-energy")
add_estimate("untidy-standardised", ADULTS, "data/standardised")
add_estimate("untidy-stereo", ADULTS, "folder/stereo")
add_estimate("untidy-half-rate", ADULTS, "data/half-rate")
add_estimate("untidy-half-rate-model", MODEL, "data/half-rate")
add_estimate("untidy-broken", REFERENCE, "data/broken", "")
add_estimate("untidy-broken-aligned", ALIGNED, "data/broken")
add_estimate("long-reference", REFERENCE, "data/long")
add_estimate("long-model", f"{MODEL} --method=bli+fmllr", "data/long")
add_estimate("long-exhaustive", f"{ADULTS} --exhaustive", "data/long")
add_estimate("long-recording", ADULTS, "data/unbroken")
for method in ("bli", "cox", "bli+fmllr"):
    labels = f"--ali-dir={OCEAN_MODEL} --ali=ark:data/long/ali {OCEAN_LANG}"
    add_estimate(f"long-aligned-{method}", f"{labels} --method={method}", "data/long")

# Refusals
add(
    "refusals",
    "apply @reference-bli/new0 @reference-bli/warps @/twice",
    "apply --audio @folder/new1 @folder/warps @/twice",
    f"estimate {REFERENCE} {FRONT_ENDS['fbank']} data/fbank @/other-front-end",
    f"estimate {REFERENCE} --method=fft data/women @/no-audio",
    f"estimate {ADULTS} --search=hierarchical data/women @/no-hierarchy",
    f"estimate {ADULTS} --min-warp=1.2 --max-warp=1.1 data/women @/no-grid",
    f"estimate {ADULTS} data/plp @/plp-as-mfcc",
    status=1,
)

# Kaldi's tables
SPK2UTT = "--spk2utt=ark:data/women/spk2utt"
RESULTS = "ark:@/trans.ark ark,t:@/spk2warp"
ALIGNMENTS = "ark:exp/tri_male/first_pass/ali.1.gz"
add(
    "est-trans",
    f"est-trans {SPK2UTT} --raw-trans=ark:@/raw.ark exp/tri_male data/lang "
    f"ark:tables/cmvn.ark {ALIGNMENTS} {RESULTS}",
)
add(
    "est-trans-post",
    f"est-trans --input=post {SPK2UTT} --per-utt --cmvn=scp:data/women/cmvn.scp --method=bli+fmllr "
    f"exp/tri_male data/lang scp:data/women/feats.scp ark:tables/post.ark {RESULTS}",
)
for name, flags in {
    "offset": SPK2UTT,
    "diag": f"{SPK2UTT} --norm-type=diag",
    "per-utt": "--logdet-scale=0",
}.items():
    tables = f"{LVTLN} ark:tables/deltas.ark ark:tables/gpost.ark {RESULTS}"
    add(f"est-lvtln-trans-{name}", f"est-lvtln-trans {flags} exp/tri_male/final.mdl {tables}")
add(
    "global-est-lvtln-trans",
    f"global-est-lvtln-trans {SPK2UTT} exp/ubm/final.dubm {LVTLN} "
    f"ark:tables/deltas.ark ark:tables/ubm-post.ark {RESULTS}",
)
add(
    "warp-to-trans",
    "warp-to-trans ark:tables/spk2warp ark:@/plain.ark",
    "warp-to-trans --model-dir=exp/lda_male --lang=data/lang --method=lilt ark:tables/spk2warp ark:@/lda.ark",
    "warp-to-trans --model-dir=exp/norm-vars --cmvn=scp:data/women/cmvn.scp --raw "
    "ark:tables/spk2warp ark:@/raw.ark",
)
add(
    "for-stages",
    "needs --search=formant",
    f"needs {MODEL} --method=bli+fmllr",
    f"warp-config {FRONT_ENDS['telephone']}",
)


def models(run: Run) -> None:
    """Write Kaldi's binary objects, and compare what Kaldi reads from them."""
    run.command("adapt-model @aligned-cox/warps fash exp/tri_male/final.mdl fash.mdl")
    shell(f"gmm-copy --binary=false fash.mdl {run.out}/kaldi-model.txt")
    run.command("make-lvtln --lang=data/lang --warp-step=0.04 exp/tri_male final.lvtln")
    shell(
        f"gmm-est-lvtln-trans {SPK2UTT} exp/tri_male/final.mdl final.lvtln ark:tables/deltas.ark "
        f"ark:tables/gpost.ark {RESULTS.replace('@', str(run.out))}"
    )


def jobs(run: Run, options: str, whole: str, splits: list[str]) -> None:
    """Train and estimate in jobs. Their states and accumulators are scratch files, and are not compared."""
    run.command(f"train-init {SMALL} {options} {whole} state")
    printed = "continue"
    while printed == "continue":
        for number, split in enumerate(splits):
            run.command(f"train-acc state {split} acc{number}")
        run.command("train-sum sum " + " ".join(f"acc{number}" for number in range(len(splits))))
        printed = run.command("train-update state sum state @/vtln")
    for number, split in enumerate(splits):
        run.command(f"estimate --part {options} --vtln-dir=@/vtln {split} @/job{number}")
    run.command("merge @/merged " + " ".join(f"@/job{number}" for number in range(len(splits))))


def edited_warp(run: Run) -> None:
    """Correct a warp by hand, and apply it."""
    warps = shutil.copytree(run.output_of("reference-bli") / "warps", "edited")
    write_table(Path(warps, "spk2warp"), read_table(Path(warps, "spk2warp")) | {"fash": "0.8"})
    run.command("apply data/women edited @/new")


def reports(run: Run) -> None:
    """Write the page of charts for a training, for untidy speech and for Cox's shift."""
    for name, folder in (("train", ""), ("untidy-adults", "warps"), ("aligned-cox", "warps")):
        copy = shutil.copytree(run.output_of(name) / folder, f"reports/{name}")
        run.command(f"report {copy}")
        shutil.copyfile(f"{copy}/report.html", run.out / f"{name}.html")


SCENARIOS |= {
    "kaldi-models": models,
    "jobs": lambda run: jobs(run, "", "data/mixed", ["data/job1", "data/job2"]),
    "jobs-hierarchical": lambda run: jobs(
        run, "--search=hierarchical", "data/mixed", ["data/job1", "data/job2"]
    ),
    "jobs-labelled": lambda run: jobs(run, MEN_ALIGNED, "data/men", ["data/men"]),
    "edited-warp": edited_warp,
    "reports": reports,
}


def with_network(network: str) -> dict[str, Scenario]:
    """Give the scenario of the search by confidence. Its name has the network's, so that each is cached."""

    def confidence(run: Run) -> None:
        options = f"{ADULTS} --max-utts=1 --search=confidence --recogniser={shlex.quote(network)}"
        run.command(f"estimate {options} data/women-wav @/warps")
        run.command("apply --audio data/women-wav @/warps @/new")

    return {"search-confidence-" + re.sub(r"\W+", "-", network): confidence}
