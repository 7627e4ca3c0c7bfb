"""A speaker who is really several people is flagged."""

from pathlib import Path

import numpy as np
import pytest

from tests.support.helpers import read, save, summary


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize(
    ("layout", "remedy"),
    [
        ("pool/{0}/{1}.flac", "--speakers=folder:2"),
        ("pool/{0}{1}.flac", "--speakers=regex:"),
        (None, "--speakers=channel"),
    ],
)
def test_a_man_and_a_woman_in_one_speaker_are_noticed(shared, cli, layout, remedy):
    sounds = {
        name: [read(file, "float64") for file in sorted((shared / "an4/audio" / name).iterdir())[:8]]
        for name in ("fash", "mblb")
    }
    for name, own in sounds.items():
        for number, samples in enumerate(own):
            save(f"in/{name}/{number}.wav", samples)
            if layout:
                save("in/" + layout.format(name, number), samples)
    if not layout:
        pairs = zip(*sounds.values(), strict=True)
        save(
            "in/pool.wav",
            np.concatenate([np.outer(each, np.eye(2)[n]) for pair in pairs for n, each in enumerate(pair)]),
        )
    log = cli("estimate", "--target=adults", "in", "found").err
    assert "pool seems to be several speakers" in log and remedy in log
    flags = {key: facts["flags"] for key, facts in summary("found")["speakers"].items()}
    assert flags == {"fash": [], "mblb": [], "pool": ["several_voices"]}
    cli("report", "found")
    assert "several people" in Path("found/report.html").read_text()
