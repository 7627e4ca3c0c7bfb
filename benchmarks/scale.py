"""Time, peak memory and open files as speechocean762's adults are replicated. Linux only."""

import argparse
import gzip
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import soundfile
from common import AN4, OCEAN, PROGRAM, by_model, table, vtln

ALI = OCEAN / "exp/tri_adult_ali"
FRAMES_AN_HOUR = 360_000
JOIN_FEATURES = """
import sys, numpy
from pathlib import Path
from kaldi_vtln.formats.kaldi import records, tables
table = tables.read_in_order("scp:data/adults/feats.scp", records.read_matrix)
feats = numpy.concatenate([matrix for _, matrix in table])
with records.staged_archive(Path(sys.argv[1]), "feats", final_dir=Path(sys.argv[1]), compress=True) as write:
    write("long", feats[: int(sys.argv[2])])
"""


def read_rows(text: str) -> dict[str, str]:
    return dict(line.split(None, 1) for line in text.splitlines())


FEATS, UTT2SPK, CMVN = (OCEAN / "data/adults" / name for name in ("feats.scp", "utt2spk", "cmvn.scp"))


def alignments() -> dict[str, str]:
    return read_rows(gzip.decompress((ALI / "ali.1.gz").read_bytes()).decode())


def new_case(path: Path) -> Path:
    (path / "ali").mkdir(parents=True)
    (path / "ali/final.mdl").symlink_to(ALI / "final.mdl")
    return path


def replicated(path: Path, utterances: int, *, one_speaker: bool = False) -> Path:
    feats, utt2spk, cmvn = (read_rows(file.read_text()) for file in (FEATS, UTT2SPK, CMVN))
    ali, speakers = alignments(), {}
    keys = list(ali)
    new_case(path)
    with (
        open(path / "feats.scp", "w") as feats_out,
        open(path / "utt2spk", "w") as utt2spk_out,
        gzip.open(path / "ali/ali.1.gz", "wt", compresslevel=1) as ali_out,
    ):
        for number in range(utterances):
            copy, key = f"{number // len(keys):03}-", keys[number % len(keys)]
            speaker = "all" if one_speaker else copy + utt2spk[key]
            speakers[speaker] = cmvn[utt2spk[key]]
            print(copy + key, feats[key], file=feats_out)
            print(copy + key, speaker, file=utt2spk_out)
            print(copy + key, ali[key], file=ali_out)
    if not one_speaker:
        (path / "cmvn.scp").write_text("".join(f"{key} {place}\n" for key, place in speakers.items()))
    return path


def one_utterance(path: Path, frames: int) -> Path:
    subprocess.run([sys.executable, "-c", JOIN_FEATURES, new_case(path), str(frames)], cwd=OCEAN, check=True)
    ids = " ".join(alignments().values()).split(None, frames)[:frames]
    (path / "ali/ali.1.gz").write_bytes(gzip.compress(f"long {' '.join(ids)}\n".encode()))
    (path / "utt2spk").write_text("long long\n")
    return path


def measure(*arguments: object) -> list[object]:
    """CPU seconds, peak MB, and the most open files seen."""
    process = subprocess.Popen(
        [*PROGRAM, *map(str, arguments), "--verbose=-2"],
        cwd=OCEAN,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    files = peak_kb = 0
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        files = max(files, len(os.listdir(f"/proc/{process.pid}/fd")))
        status = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()
        peak_kb = int(status[0]) if status else peak_kb
        time.sleep(0.01)
    if ended[1]:
        sys.exit(f"kaldi-vtln {' '.join(map(str, arguments))} failed")
    return [f"{ended[2].ru_utime + ended[2].ru_stime:.1f}", round(peak_kb / 1024), files]


def rows(scratch: Path, largest: int) -> Iterator[list[object]]:
    size = len(alignments())
    vtln(OCEAN, "train", "data/adults", scratch / "reference")
    ten_hours = round(size * 10 * FRAMES_AN_HOUR / sum(len(ids.split()) for ids in alignments().values()))
    cases: dict[str, Callable[[Path], Path]] = {
        f"{times} times": lambda path, times=times: replicated(path, times * size)
        for times in sorted({1, largest})
    }
    cases[f"{1000 * largest:,} utterances, `--per-utt`"] = lambda path: replicated(path, 1000 * largest)
    cases["one speaker of 10 hours"] = lambda path: replicated(path, ten_hours, one_speaker=True)
    cases["one utterance of an hour"] = lambda path: one_utterance(path, FRAMES_AN_HOUR)
    for name, make in cases.items():
        with tempfile.TemporaryDirectory(dir=scratch) as directory:
            data, out = make(Path(directory) / "data"), Path(directory) / "out"
            mode = ["--per-utt"] * ("per-utt" in name)
            labels = [f"--ali-dir={data}/ali", "--lang=data/lang"]
            yield [name, "`estimate --ali-dir`", *measure("estimate", *mode, *labels, data, out)]
            yield ["", "`apply`", *measure("apply", data, out, Path(directory) / "new")]
            yield [
                "",
                "`estimate --vtln-dir`",
                *measure("estimate", *mode, f"--vtln-dir={scratch}/reference", data, out),
            ]
            if not mode:
                yield [
                    "",
                    "`estimate --target=model`",
                    *measure("estimate", *by_model("children"), data, out),
                ]
            yield ["", "`train`", *measure("train", *mode, data, out)]


def many_files(path: Path, count: int) -> Path:
    """AN4's, again and again under new speakers' names."""
    files = sorted(AN4.glob("audio/*/*.flac"))
    for number, file in enumerate(islice(cycle(files), count)):
        speaker = path / f"{number // len(files)}-{file.parent.name}"
        speaker.mkdir(parents=True, exist_ok=True)
        (speaker / file.name).symlink_to(file)
    return path


def table_of_clips(path: Path, count: int) -> Path:
    """As Common Voice ships: one folder of clips, here AN4's shortest, and a table with a row for each."""
    (path / "clips").mkdir(parents=True)
    files = sorted(AN4.glob("audio/*/*.flac"), key=lambda file: file.stat().st_size)[:200]
    with open(path / "validated.tsv", "w") as out:
        print("client_id\tpath\tsentence", file=out)
        for number, file in enumerate(islice(cycle(files), count)):
            (path / f"clips/{number}.flac").symlink_to(file)
            print(f"{number // 2000}-{file.parent.name}\t{number}.flac\tYes, or no.", file=out)
    return path


def meeting(path: Path, turns: int) -> Path:
    """Turns of 2.16 s, of AN4's women, with an RTTM file."""
    path.mkdir()
    files, size = sorted(AN4.glob("audio/f*/*cen*.flac")), 34560
    with soundfile.SoundFile(path / "talk.flac", "w", 16000, 1) as out, open(path / "talk.rttm", "w") as rttm:
        for number in range(turns):
            file = files[number * 37 % len(files)]
            out.write(np.resize(soundfile.read(file, dtype="int16")[0], size))
            print(
                f"SPEAKER talk 1 {number * 2.16:.2f} 2.16 <NA> <NA> {file.parent.name} <NA> <NA>", file=rttm
            )
    return path


def one_long_file(path: Path, *, delay: int) -> Path:
    """An hour of stereo at 48 kHz. With no delay, the second channel is only a quieter copy of the first."""
    path.mkdir()
    with soundfile.SoundFile(path / "hour.wav", "w", 48000, 2, "PCM_16") as out:
        for file in cycle(sorted(AN4.glob("audio/f*/*.flac"))):
            samples = soundfile.read(file, dtype="int16")[0].repeat(3)[: 3600 * 48000 - out.frames]
            if not len(samples):
                return path
            out.write(np.stack([samples, np.roll(samples, delay) // 2], 1))
    return path


def audio_rows(scratch: Path, largest: int) -> Iterator[list[object]]:
    cases: dict[str, Callable[[Path], Path]] = {
        f"a folder of {100 * largest:,} files": partial(many_files, count=100 * largest),
        **{
            f"a table of {n:,} clips": partial(table_of_clips, count=n)
            for n in (100 * largest, 1000 * largest)
        },
        **{f"{n * 0.036:.0f} minutes in {n:,} turns": partial(meeting, turns=n) for n in (500, 5000)},
        "an hour of stereo at 48 kHz, two microphones": partial(one_long_file, delay=20),
        "the same from one microphone": partial(one_long_file, delay=0),
    }
    for name, make in cases.items():
        with tempfile.TemporaryDirectory(dir=scratch) as directory:
            data, out = make(Path(directory) / "data"), Path(directory) / "out"
            yield [name, "`estimate --target=adults`", *measure("estimate", "--target=adults", data, out)]
            yield ["", "`apply --audio`", *measure("apply", "--audio", data, out, Path(directory) / "new")]


def common_voice(path: Path, count: int) -> Path:
    """A table with the columns and the long ids of Common Voice. Its clips are links to one file."""
    (path / "clips").mkdir(parents=True)
    clip = min(AN4.glob("audio/*/*.flac"), key=lambda file: file.stat().st_size)
    with open(path / "validated.tsv", "w") as out:
        print("client_id\tpath\tsentence_id\tsentence\tup_votes\tdown_votes\tage\tgender\tlocale", file=out)
        for number in range(count):
            name = f"common_voice_en_{20_000_000 + number}.flac"
            if number % 50_000:  # file systems limit the links to one file
                os.link(
                    path / "clips" / f"common_voice_en_{20_000_000 + number - 1}.flac", path / "clips" / name
                )
            else:
                shutil.copyfile(clip, path / "clips" / name)
            sentence = f"This is sentence {number}, which is as long as those usually are."
            cells = (
                f"{number // 20:0128x}",
                name,
                f"{number:064x}",
                sentence,
                2,
                0,
                "twenties",
                "female",
                "en",
            )
            print(*cells, sep="\t", file=out)
    return path


def table_rows(scratch: Path, largest: int) -> Iterator[list[object]]:
    for count in (100 * largest, 10_000 * largest):
        with tempfile.TemporaryDirectory(dir=scratch) as directory:
            data = common_voice(Path(directory) / "data", count)
            yield [f"a table of {count:,} clips", "`inspect`", *measure("inspect", data)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--largest", type=int, default=100, help="times the corpus; 100 takes 45 minutes and 5 GB"
    )
    parts = {"features": rows, "audio": audio_rows, "tables": table_rows}
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    for name in args.parts:
        with tempfile.TemporaryDirectory() as scratch:
            header = ["data", "command", "CPU s", "peak MB", "open files"]
            table(f"Scale, on {name}", header, parts[name](Path(scratch), args.largest))


if __name__ == "__main__":
    main()
