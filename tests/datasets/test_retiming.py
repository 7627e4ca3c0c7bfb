"""`--audio-method=resample` on a corpus: the times in its tables follow its sound."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio.textgrid import openTextgrid

from kaldi_vtln import warp_audio
from kaldi_vtln.datasets.folder.companions import Copier
from kaldi_vtln.datasets.folder.renaming import Renamer
from kaldi_vtln.datasets.folder.retiming import Timing
from kaldi_vtln.datasets.folder.unmoved_times import UnmovedTimes
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.listing import Listing
from kaldi_vtln.warp.envelope import AudioWarp, Turn
from kaldi_vtln.warp.speed_change import TimeMap
from tests.support.constants import TARGET
from tests.support.helpers import put, read, rows, rttm, save, textgrid, warps

RESAMPLE = "apply", "--audio", "--audio-method=resample"


SLOWER = Timing(16000, 60, [TimeMap.of([Turn(AudioWarp(0.5), 1, 2)])])  # 1.5 s becomes 2, and 3 becomes 4


@pytest.mark.parametrize(
    ("name", "text", "old", "new"),
    [
        ("x.rttm", "SPEAKER take 2 1 {} {} <NA> <NA> 7 <NA> <NA>\r\n", "1.500 1.5", "2.0 2.0"),
        ("x.ctm", "x A {} {} 12\n", "1.5 1.5", "2.0 2.0"),
        ("stm", ";; x A 9 1 2\nx A 7 {} {} 12 go\n", "1.5 3", "2.0 4.0"),
        ("segments", "x-1 x {} {}\n", "1.5 3", "2.0 4.0"),
        ("x.PHN", "0 {} h#\n{} {} sh\n", "24000 24000 48000", "32000 32000 64000"),
        ("x.TXT", "0 {} She had 2 suits.\n", "48000", "64000"),
        ("x.txt", "1 2 3\n", "", ""),
        ("x.txt", "1 24000 dollars\n", "", ""),
        ("x.lab", "1.5 4.5 percent\n", "", ""),
        (
            "x.vtt",
            "WEBVTT\n\n{} --> {}\nso<{}> on\n",
            "00:00.500 00:03.000 00:01.500",
            "00:00.500 00:04.000 00:02.000",
        ),
        ("x.tsv", "start\tend\ttext\n{}\t{}\tso\n", "1500 50000", "2000 51000"),
        ("x.csv", "wav,duration,start,stop\nx,{},{},{}\n", "48.5 24000 800000", "49.0 32000 816000"),
        ("x.csv", "file,onset,offset\nx,{},{}\n", "1.5 3", "2.0 4.0"),
        ("x.csv", "file,start,end,duration\nx,120.5,123.5,{}\n", "3", "4.0"),
        (
            "x.json",
            '{{"duration": {}, "s": [{{"start": 0.0, "duration": {}}}, {{"start": {}, "duration": 2.0}}]}}',
            "5 3 3",
            "6.0 4.0 4.0",
        ),
        ("x.txt", "{}\t{}\tcough\n", "1.500000 3.000000", "2.0 4.0"),
        ("x.lab", "0 {} sil\n", "15000000", "20000000"),
        ("x.srt", "1\n{} --> {}\n12\n", "00:00:01,500 00:01:00,000", "00:00:02,000 00:01:01,000"),
        ("x.eaf", '<TIME_SLOT TIME_SLOT_ID="ts1" TIME_VALUE="{}"/>', "1500", "2000"),
        ("x.cha", "*CHI:\tmore . \x15{}_{}\x15\n", "1500 3000", "2000 4000"),
        ("x.csv", 'Title\npath;text;start;end;age\nx.wav;"a;\n1";{};"{}";3\n', "1,5 3", "2,0 4.0"),
        ("x.tsv", 'clip\tsentence\tduration[ms]\nx.mp3\t"So\t{}', "3000", "4000"),
        ("x.jsonl", '{{"path":"x","text":"\\"end\\": 3","duration":{},"offset":{}}}\n', "1.5 1.5", "2.0 2.0"),
        ("x.json", '{{"segments": [{{"id": 3, "start": {}, "end": {}}}]}}', "1.5 3", "2.0 4.0"),
        (
            "x.TextGrid",
            '"ooTextFile"\n"TextGrid"\n0.0\n{}\n<exists>\n1\n"TextTier"\n"3 "" 3"\n0.0\n{}\n1\n{}\n"3"\n',
            "3 3 1.5",
            "4.0 4.0 2.0",
        ),
    ],
)
def test_only_the_times_in_a_file_change(tmp_path, name, text, old, new):
    put({tmp_path / name: text.format(*old.split())})
    save(tmp_path / "x.wav", np.zeros(60 * 16000, np.int16))
    listing, stage = Listing(tmp_path, ["x.wav"], [name]), tmp_path / "new"
    renamer = Renamer(listing, {"x.wav": "x.wav"}, stage)
    Copier(listing, Hints(), renamer, {"x.wav": SLOWER}, UnmovedTimes(stage)).copy(tmp_path / name, name)
    assert (stage / name).read_bytes().decode() == text.format(*new.split())


def check_turns(talk, file, found):
    old, new = read("in/talk.wav", "float64"), read(file, "float64")
    for (name, *span, _), moved in zip(talk, found, strict=True):
        expected = warp_audio(
            old[slice(*(round(16000 * each) for each in span))],
            16000,
            warps("found")[name],
            audio_method="resample",
        )
        assert moved[1] - moved[0] == pytest.approx(len(expected) / 16000, abs=2e-4)
        starts = round(16000 * moved[0]) + np.arange(-2, 3)
        assert (
            max(np.corrcoef(new[start:][: len(expected) - 9], expected[:-9])[0, 1] for start in starts)
            > 0.999
        )


def test_turns_and_tables_follow_their_sound(talk, cli):
    lines = [
        json.dumps({"audio_filepath": "talk.wav", "speaker": n, "offset": a, "duration": b - a})
        for n, a, b, _ in talk
    ]
    put(
        {
            "in/talk.TextGrid": textgrid(talk).encode("utf-16"),
            "in/talk.rttm": rttm("talk", talk),
            "in/m.jsonl": "\n".join(lines),
        }
    )
    cli("estimate", TARGET, "in", "found")
    cli(*RESAMPLE, "--audio-format=flac", "in", "found", "new")
    grid = openTextgrid("new/talk.TextGrid", False)
    assert grid.maxTimestamp == pytest.approx(soundfile.info("new/talk.flac").duration, abs=1e-3)
    check_turns(
        talk, "new/talk.flac", spans := sorted(each[:2] for tier in grid.tiers for each in tier.entries)
    )
    listed = [json.loads(line) for line in Path("new/m.jsonl").read_text().splitlines()]
    assert {row["audio_filepath"] for row in listed} == {"talk.flac"}
    diarised = [line.split()[3:5] for line in Path("new/talk.rttm").read_text().splitlines()]
    for pairs in ([(row["offset"], row["duration"]) for row in listed], diarised):
        np.testing.assert_allclose(np.array(pairs, float).cumsum(1), spans, atol=1e-5)


def test_channels_at_two_speeds_keep_their_own_times(takes, cli):
    save("in/x.wav", np.stack([takes[name][0][:32000] for name in "ad"], 1))
    put(
        {
            "in/x.ctm": "x A 1.0 0.5 so\nx B 1.0 0.5 on\n",
            "in/b.ctm": "x B 1.0 0.5 on\n",
            "in/x.srt": "00:00:01,000 --> 00:00:02,000\n",
        }
    )
    cli("estimate", TARGET, "--speakers=channel", "in", "found")
    assert (
        "in/x.srt: set aside" in cli(*RESAMPLE, "in", "found", "new").err and not Path("new/x.srt").exists()
    )
    speeds = np.array(list(warps("found").values())).round(3)
    assert [float(line.split()[2]) for line in Path("new/x.ctm").read_text().splitlines()] == pytest.approx(
        1 / speeds, abs=1e-5
    )
    assert read("new/x.wav").shape == (round(32000 / speeds.min()), 2)
    assert Path("new/x.ctm").read_text().endswith(Path("new/b.ctm").read_text())
    put(
        {
            "data/wav.scp": "x in/x.wav\n",
            "data/segments": "p x 0 2 0\nq x 0 2 1\n",
            "data/ctm": Path("in/x.ctm").read_text(),
        }
    )
    put({"data/utt.ctm": "p 1 1.0 0.5 so\nq 1 1.0 0.5 on\n"})
    cli("estimate", TARGET, "data", "sides")
    cli(*RESAMPLE, "data", "sides", "new_dir")
    for name in ("ctm", "utt.ctm"):
        starts = [float(line.split()[2]) for line in Path("new_dir", name).read_text().splitlines()]
        assert starts == pytest.approx(1 / speeds, abs=2e-3)


@pytest.fixture
def resampled_dir(talk, cli):
    spans = {f"{name}-{n}": (start, end) for n, (name, start, end, _) in enumerate(talk)}
    put(
        {
            "data/wav.scp": "talk in/talk.wav\n",
            "data/reco2dur": f"talk {soundfile.info('in/talk.wav').duration}\n",
            "data/segments": "".join(f"{key} talk {a} {b}\n" for key, (a, b) in spans.items()),
            "data/stm": "".join(f"talk 1 {key} {a} {b} so\n" for key, (a, b) in spans.items()),
            "data/utt2dur": "".join(f"{key} {b - a}\n" for key, (a, b) in spans.items()),
            "data/utt2num_frames": "".join(f"{key} 9\n" for key in spans),
            "data/utt2spk": "".join(f"{key} {key[:-2]}\n" for key in spans),
        }
    )
    cli("estimate", TARGET, "data", "found")
    cli(*RESAMPLE, "data", "found", "new")


def test_a_data_directorys_times_follow_its_sound(talk, resampled_dir):
    spans = {key: (float(start), float(end)) for key, (_, start, end) in rows("new/segments").items()}
    check_turns(talk, "new/wav/talk.wav", sorted(spans.values()))
    durations = {key: float(row[0]) for key, row in rows("new/utt2dur").items()}
    assert durations == pytest.approx({key: end - start for key, (start, end) in spans.items()}, abs=2e-4)
    assert float(rows("new/reco2dur")["talk"][0]) == pytest.approx(
        soundfile.info("new/wav/talk.wav").duration, abs=1e-4
    )
    scored = [line.split()[3:5] for line in Path("new/stm").read_text().splitlines()]
    np.testing.assert_allclose(np.array(scored, float), sorted(spans.values()), atol=1e-4)
    assert not Path("new/utt2num_frames").exists()


@pytest.mark.slow
def test_kaldi_finds_no_warp_left_in_it(kaldi_scripts, resampled_dir, cli):
    script = "utils/validate_data_dir.sh --no-feats --no-text new && steps/make_mfcc.sh --nj 1 new"
    subprocess.run(script, shell=True, check=True)
    cli("estimate", TARGET, "new", "left")
    assert warps("left") == pytest.approx({"anna": 1, "dan": 1}, abs=0.03)


def test_the_filter(takes, cli):
    cli("warp-audio", "--warp=0.8", "--audio-method=resample", "plain/a/a-1.wav", "x.wav")
    expected = warp_audio(read("plain/a/a-1.wav"), 16000, 0.8, audio_method="resample")
    assert np.abs(read("x.wav") - expected).max() <= 1
