"""Make a small recipe directory of real speech, tidy and untidy, without the help of the package.

| path | content |
| --- | --- |
| `data/men`, `women`, `mixed`, `children` | stored MFCCs; `men` and `women` have alignments in `exp/` |
| `data/NAME-wav` | a data directory with only `wav.scp` |
| `data/untidy`, `folder/untidy` | a speaker for each thing that can be wrong with speech |
| `data/plp`, `fbank`, `pitch`, `telephone` | the speakers of `folder/four` in other front ends |
| `folder/four`, `turns`, `table`, `stereo` | a folder for each speaker; recordings that speakers share |
| `data/long`, `unbroken`, `crowd` | a speaker, a recording and a corpus that are too large to use whole |
| `stored/` | what earlier releases wrote |
"""

import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path

import kaldiio
import numpy as np
import soundfile
from common import AN4, OCEAN
from scipy.signal import butter, resample_poly, sosfilt

from comparison.recogniser import WORDS

RATE = 16000
STORED = Path(__file__).resolve().parents[2] / "tests/data"
WOMEN = ["fash", "fbbh", "fcaw"]
FOUR = ["fbbh", "fcaw", "marh", "menk"]
LONG_COPIES = 16  # of 20 sentences, to pass the ten minutes of speech that are held in memory
CONFIGS = {
    "mfcc": "--use-energy=false",
    "half-rate": "--use-energy=false --sample-frequency=8000",
    "telephone": "--sample-frequency=8000 --allow-downsample=true --high-freq=3700",
    "hires": "--use-energy=false --num-mel-bins=40 --num-ceps=40 --low-freq=40 --high-freq=-200",
    "energy": "--use-energy=true --frame-shift=20",
    "fbank": "--num-mel-bins=40",
    "plp": "--sample-frequency=16000",
}


def shell(line: str) -> None:
    """Run Kaldi's programs, and show their log only if they fail."""
    done = subprocess.run(["bash", "-o", "pipefail", "-ec", line], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{line} failed:\n{done.stderr}")


def read_table(path: Path | str) -> dict[str, str]:
    return dict(line.split(maxsplit=1) for line in Path(path).read_text().splitlines())


def write_table(path: Path | str, table: dict[str, str]) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("".join(f"{key} {table[key]}\n" for key in sorted(table)))


def write_speakers(data: Path, utt2spk: dict[str, str]) -> None:
    """Write `utt2spk` and `spk2utt`."""
    spk2utt: dict[str, list[str]] = {}
    for key in sorted(utt2spk):
        spk2utt.setdefault(utt2spk[key], []).append(key)
    write_table(data / "utt2spk", utt2spk)
    write_table(data / "spk2utt", {speaker: " ".join(keys) for speaker, keys in spk2utt.items()})


def write_sound(path: Path | str, samples: np.ndarray, rate: int = RATE, subtype: str = "PCM_16") -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate, subtype)


def speakers_of(source: Path) -> list[str]:
    return list(read_table(source / "spk2utt"))


def sentences(speaker: str, count: int = 3) -> list[np.ndarray]:
    """Give the last recordings of one of AN4's speakers, which are the longer ones."""
    return [soundfile.read(path)[0] for path in sorted((AN4 / "audio" / speaker).iterdir())[-count:]]


def features_of(name: str) -> dict[str, list[np.ndarray]]:
    """Give each speaker's stored features from `data/name`, less those with no frames."""
    feats = kaldiio.load_scp(f"data/{name}/feats.scp")
    spk2utt = read_table(f"data/{name}/spk2utt")
    return {
        speaker: [np.array(feats[key]) for key in keys.split() if len(feats[key])]
        for speaker, keys in spk2utt.items()
    }


def recordings_of(name: str) -> dict[str, tuple[list[np.ndarray], int]]:
    """Give each speaker's recordings from `folder/name`, with their sample rate."""
    found = {}
    for folder in sorted(Path("folder", name).iterdir()):
        samples, rates = zip(*map(soundfile.read, sorted(folder.glob("*.wav"))), strict=True)
        found[folder.name] = list(samples), rates[0]
    return found


def subset(source: Path, name: str, speakers: Iterable[str], count: int, *, audio: bool = False) -> None:
    """Write `data/name` from the last `count` utterances of some speakers, as features or as audio."""
    data, spk2utt = Path("data", name), read_table(source / "spk2utt")
    utt2spk = {key: speaker for speaker in speakers for key in spk2utt[speaker].split()[-count:]}
    write_speakers(data, utt2spk)
    for table in ("spk2gender", "spk2age"):
        if (source / table).exists():
            rows = read_table(source / table)
            write_table(data / table, {speaker: rows[speaker] for speaker in utt2spk.values()})
    write_table(data / "text", dict.fromkeys(utt2spk, " ".join(WORDS)))
    if audio:
        for key, speaker in utt2spk.items():
            write_sound(f"wav/{key}.wav", soundfile.read(AN4 / f"audio/{speaker}/{key}.flac")[0])
        write_table(data / "wav.scp", {key: f"wav/{key}.wav" for key in utt2spk})
    else:
        rows = read_table(source / "feats.scp")
        write_table(data / "feats.scp", {key: f"{source.parents[1].name}/{rows[key]}" for key in utt2spk})


def compute_features(audio: str, name: str, kind: str, config: str) -> None:
    """Write `data/name`, with the features that Kaldi computes from `data/audio`."""
    shutil.copytree(f"data/{audio}", data := f"data/{name}")
    shell(
        f"compute-{kind}-feats --dither=0 --config=configs/{config}.conf scp:{data}/wav.scp "
        f"ark,scp:{data}/feats.ark,{data}/feats.scp"
    )


def add_cmvn(name: str) -> None:
    data = f"data/{name}"
    shell(
        f"compute-cmvn-stats --spk2utt=ark:{data}/spk2utt scp:{data}/feats.scp "
        f"ark,scp:{data}/cmvn.ark,{data}/cmvn.scp"
    )


def write_folder(name: str, speakers: dict[str, list[np.ndarray]]) -> None:
    """Write `folder/name`, and `data/name-wav` for the same files."""
    paths, utt2spk = {}, {}
    for speaker, recordings in speakers.items():
        for number, samples in enumerate(recordings):
            key = f"{speaker}-{number}"
            paths[key], utt2spk[key] = f"folder/{name}/{speaker}/{key}.wav", speaker
            write_sound(paths[key], samples)
    write_speakers(Path(f"data/{name}-wav"), utt2spk)
    write_table(f"data/{name}-wav/wav.scp", paths)


def untidy_speakers() -> dict[str, list[np.ndarray]]:
    """Give a speaker for each thing that can be wrong with speech."""
    rng, woman, man = np.random.default_rng(0), sentences("fjlp"), sentences("mjwl")
    seconds = np.arange(3 * RATE) / RATE
    tones = (
        0.1 * (np.sin(2 * np.pi * 440 * seconds) + np.sin(2 * np.pi * 480 * seconds)) * (seconds % 1 < 0.6)
    )
    word = soundfile.read(AN4 / "audio/fash/fash-an251.flac")[0]
    telephone = butter(10, [300, 3400], "bandpass", fs=RATE, output="sos")

    def hiss(length: int, level: float) -> np.ndarray:
        return level * rng.standard_normal(length)

    return {
        "beeps": [np.concatenate([tones, woman[0], tones, woman[1]])],
        "brief": [word],
        "couple": [*sentences("fvap", 4), *sentences("mmxg", 4)],
        "fast": [resample_poly(each, 100, 135) for each in woman],
        "fastest": [resample_poly(each, 100, 175) for each in woman],
        "hiss": [hiss(3 * RATE, 0.02) * (1 + 9 * (seconds % 1 < 0.5))],
        "narrow": [sosfilt(telephone, each) for each in sentences("fjlp", 8)],
        "noisy": [each + hiss(len(each), each.std() / 3) for each in man],
        "pauses": [np.concatenate([part for each in man for part in (each, hiss(6 * RATE, 2e-4))])],
        "repeated": [gain * word + hiss(len(word), 1e-4) for gain in np.linspace(0.6, 1.2, 10)],
        "silent": [np.zeros(2 * RATE)],
        "slowest": [resample_poly(each, 135, 100) for each in man[:2]],
        "tiny": [word[5000:6200], word[:100]],
        "tones": [tones + hiss(len(tones), 1e-4)],
        "upsampled": [resample_poly(resample_poly(each, 1, 2), 2, 1) for each in man],
    }


def make_tidy_data() -> None:
    men = speakers_of(AN4 / "data/male")[:8]
    subset(AN4 / "data/male", "men", men, 5)
    subset(AN4 / "data/male", "men-wav", men[:4], 4, audio=True)
    subset(AN4 / "data/female", "women", WOMEN, 5)
    subset(AN4 / "data/female", "women-wav", WOMEN[:2], 3, audio=True)
    subset(AN4 / "data/test", "test-wav", speakers_of(AN4 / "data/test"), 1, audio=True)
    subset(OCEAN / "data/children", "children", speakers_of(OCEAN / "data/children")[:3], 5)
    mixed = speakers_of(AN4 / "data/train")[::7]
    subset(AN4 / "data/train", "mixed", mixed, 4)
    subset(AN4 / "data/train", "job1", mixed[::2], 4)
    subset(AN4 / "data/train", "job2", mixed[1::2], 4)
    for name in ("men", "women", "children"):
        add_cmvn(name)

    write_folder("four", {speaker: sentences(speaker) for speaker in FOUR})
    for name, kind in {
        "plp": "plp",
        "fbank": "fbank",
        "telephone": "mfcc",
        "hires": "mfcc",
        "four": "mfcc",
    }.items():
        compute_features("four-wav", name, kind, "mfcc" if name == "four" else name)
    shutil.copytree("data/four-wav", "data/pitch")
    shell(
        "compute-kaldi-pitch-feats scp:data/pitch/wav.scp ark:- | process-kaldi-pitch-feats ark:- ark:- | "
        "paste-feats --length-tolerance=2 scp:data/four/feats.scp ark:- "
        "ark,scp:data/pitch/feats.ark,data/pitch/feats.scp"
    )
    shutil.copytree("data/women", "data/vad")
    feats = kaldiio.load_scp("data/vad/feats.scp")
    voiced = {key: (each[:, 0] > each[:, 0].mean()).astype(np.float32) for key, each in feats.items()}
    kaldiio.save_ark("data/vad/vad.ark", voiced, scp="data/vad/vad.scp")


def make_large_data() -> None:
    """Write data with more frames than a speaker's sample holds, and more speakers than training takes."""
    subset(OCEAN / "data/adults", "long", speakers_of(OCEAN / "data/adults")[:1], 20)
    rows = read_table("data/long/feats.scp")
    feats = {f"long-{copy}-{key}": row for copy in range(LONG_COPIES) for key, row in rows.items()}
    Path("data/long/text").unlink()
    write_table("data/long/feats.scp", feats)
    write_speakers(Path("data/long"), dict.fromkeys(feats, "long"))

    shell("gunzip -c speechocean762/exp/tri_adult_ali/ali.1.gz | copy-int-vector ark:- ark,t:adults.ali")
    alignments = read_table("adults.ali")
    write_table("data/long/ali", {key: alignments[key.split("-", 2)[2]] for key in feats})

    unbroken = np.concatenate([*features_of("untidy")["beeps"], *features_of("women")["fbbh"] * 30])
    write_speakers(Path("data/unbroken"), {"talk": "talk"})
    kaldiio.save_ark("data/unbroken/feats.ark", {"talk": unbroken}, scp="data/unbroken/feats.scp")

    sources = list(kaldiio.load_scp("data/mixed/feats.scp").values())
    pieces = {}
    for speaker in range(125):
        for number, piece in enumerate(np.array_split(sources[speaker % len(sources)][speaker % 9 :], 5)):
            pieces[f"s{speaker:03}-{number}"] = piece
    write_speakers(Path("data/crowd"), {key: key[:4] for key in pieces})
    kaldiio.save_ark("data/crowd/feats.ark", pieces, scp="data/crowd/feats.scp")


def make_untidy_data() -> None:
    write_folder("untidy", untidy_speakers())
    compute_features("untidy-wav", "untidy", "mfcc", "mfcc")
    compute_features("untidy-wav", "untidy-energy", "mfcc", "energy")
    for name in ("standardised", "fake-cmvn"):
        shutil.copytree("data/women", f"data/{name}", ignore=shutil.ignore_patterns("cmvn.*"))
    shell(
        """
        apply-cmvn --norm-vars --utt2spk=ark:data/women/utt2spk scp:data/women/cmvn.scp \
            scp:data/women/feats.scp ark,scp:data/standardised/feats.ark,data/standardised/feats.scp
        modify-cmvn-stats 0:1 scp:data/women/cmvn.scp ark,scp:data/fake-cmvn/cmvn.ark,data/fake-cmvn/cmvn.scp
        """
    )
    for speaker in ("fcaw", "marh"):
        for number, samples in enumerate(sentences(speaker, 4)):
            write_sound(
                f"folder/8k/{speaker}/{speaker}-{number}.wav", resample_poly(samples, 1, 2), RATE // 2
            )
    paths = {path.stem: str(path) for path in Path("folder/8k").glob("*/*")}
    write_table("data/8k-wav/wav.scp", paths)
    write_speakers(Path("data/8k-wav"), {key: key.split("-")[0] for key in paths})
    compute_features("8k-wav", "half-rate", "mfcc", "half-rate")

    # One speaker has both narrowband and wideband files, in several formats.
    first, second, third, fourth = sentences("fejs", 4)
    write_sound("folder/formats/fejs/a.wav", resample_poly(first, 1, 2), RATE // 2)
    write_sound("folder/formats/fejs/b.flac", resample_poly(second, 441, 320), 22050, "PCM_24")
    write_sound("folder/formats/fejs/c.wav", np.stack([third, third / 2], 1), RATE, "FLOAT")
    write_sound("folder/formats/fejs/d.wav", np.clip(30 * fourth, -1, 1))
    Path("folder/formats/fejs/e.wav").write_text("This is not a sound.")

    shutil.copytree("data/women", "data/broken")
    rows = read_table("data/broken/feats.scp")
    keys = list(rows)
    kaldiio.save_ark("data/broken/bad.ark", {keys[0]: np.full((50, 13), np.nan, np.float32)}, scp="bad.scp")
    write_table("data/broken/feats.scp", {key: rows[key] for key in keys[:-1]} | read_table("bad.scp"))


def make_calls() -> None:
    """Write recordings that a woman and a man share: in turns, and on a channel each."""
    turns = [each for pair in zip(sentences("fvap"), sentences("mmxg"), strict=True) for each in pair]
    speakers, edges = ["ann", "bob"] * 3, np.cumsum([0, *map(len, turns)])
    samples, sides = np.concatenate(turns), np.repeat([0, 1] * 3, np.diff(edges))
    write_sound("folder/turns/call.wav", samples)
    write_sound("folder/stereo/both/call.wav", np.stack([samples * (sides == 0), samples * (sides == 1)], 1))
    times = list(zip(speakers, edges[:-1] / RATE, edges[1:] / RATE, strict=True))
    Path("folder/turns/call.rttm").write_text(
        "".join(
            f"SPEAKER call 1 {start:.2f} {end - start:.2f} <NA> <NA> {who} <NA> <NA>\n"
            for who, start, end in times
        )
    )
    write_sound("folder/table/call.wav", samples)
    rows = [f"call.wav,{who},{start:.2f},{end:.2f},one two\n" for who, start, end in times]
    Path("folder/table/turns.csv").write_text("".join(["file,speaker,start,end,text\n", *rows]))
    segments = {f"{who}-{start:05.2f}": f"call {start:.2f} {end:.2f}" for who, start, end in times}
    write_table("data/call-wav/segments", segments)
    write_table("data/call-wav/wav.scp", {"call": "cat folder/turns/call.wav |"})
    write_speakers(Path("data/call-wav"), {key: key[:3] for key in segments})


def make_systems() -> None:
    """Write variants of the men's model, and the tables that the drop-in commands take."""
    for name, options in {"norm-vars": "--norm-vars=true", "no-cmvn": "--norm-means=false"}.items():
        Path("exp", name).mkdir()
        shutil.copyfile("exp/tri_male/final.mdl", f"exp/{name}/final.mdl")
        Path("exp", name, "cmvn_opts").write_text(f"{options}\n")
    Path("exp/ubm").mkdir()
    shutil.copyfile(AN4 / "kaldi_outputs/ubm/final.dubm", "exp/ubm/final.dubm")
    Path("tables").mkdir()
    write_table("tables/spk2warp", dict(zip(WOMEN, ["0.8", "0.9137", "1.15"], strict=True)))
    shell(
        """
        apply-cmvn --utt2spk=ark:data/women/utt2spk scp:data/women/cmvn.scp scp:data/women/feats.scp \
            ark:tables/cmvn.ark
        add-deltas ark:tables/cmvn.ark ark:tables/deltas.ark
        gunzip -c exp/tri_male/first_pass/ali.1.gz | ali-to-post ark:- ark:- |
            weight-silence-post 0 1 exp/tri_male/final.mdl ark:- ark:tables/post.ark
        gmm-post-to-gpost exp/tri_male/final.mdl ark:tables/deltas.ark ark:tables/post.ark \
            ark:tables/gpost.ark
        gmm-global-get-post --n=10 exp/ubm/final.dubm ark:tables/deltas.ark ark:tables/ubm-post.ark
        """
    )


def make_inputs() -> None:
    """Fill the current directory. The result is the same every time."""
    for folder in ("conf", "configs", "data", "exp"):
        Path(folder).mkdir()
    for name, options in CONFIGS.items():
        Path(f"configs/{name}.conf").write_text(options.replace(" ", "\n") + "\n")
    shutil.copyfile("configs/mfcc.conf", "conf/mfcc.conf")
    links = {AN4.name: AN4, OCEAN.name: OCEAN, "data/lang": AN4 / "data/lang"}
    for name, target in (links | {f"exp/{each.name}": each for each in (AN4 / "exp").iterdir()}).items():
        Path(name).symlink_to(target)
    for name in ("format1", "format2"):
        shutil.copytree(STORED / name, f"stored/{name}")
    shutil.copyfile(Path(__file__).with_name("recogniser.py"), "recogniser.py")
    make_tidy_data()
    make_untidy_data()
    make_large_data()
    make_calls()
    make_systems()
