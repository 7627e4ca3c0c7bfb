"""Labels, captions, plain transcripts and recognisers' JSON: what each is taken for, and what it refuses."""

import json

import pytest

from kaldi_vtln import VtlnError
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.timed import source_text
from tests.support.timed import OLD, SAMPLES, Recording, copy_of, document_of, filled, spans_of


def sample(tmp_path, name):
    return document_of(tmp_path / name, filled(SAMPLES[name], OLD))


@pytest.mark.parametrize(
    "text",
    [
        "1 2 3",
        "1 2 3\n4 5 6",
        "1 24000 dollars",
        "1.5 4.5 percent",
        "we met at 10:30 and left",
        "John 3:16",
        "10:30 is late\nand\n9:15 is early",
        "so --> on",
        "",
    ],
)
def test_words_with_numbers_are_only_words(tmp_path, text):
    for name in ("x.txt", "x.lab"):
        document = document_of(tmp_path / name, text)
        assert not document.has_times and copy_of(document) == text.encode()
        assert document.transcript(Recording()) == " ".join(text.split())


@pytest.mark.parametrize(
    "text",
    [
        "anna 1.5 3.0 so\nben 3.0 5.0 on\n",
        "1.5 so\n3.0 on\n",
        "file\tspeaker\tstart\tend\na\tanna\t0:01\t0:03\na\tben\t0:03\t0:05\n",
    ],
)
def test_times_in_an_unknown_layout_do_not_pass_for_words(tmp_path, text):
    assert document_of(tmp_path / "x.txt", text) is None


@pytest.mark.parametrize("heading", ["{}  {}\n", "[{}] {}\n", "{} ({}):\n", "{} [{}]: ", "{1} {0}: "])
def test_a_stamped_transcript_has_turns_until_the_next_stamp(tmp_path, heading):
    text = (
        heading.format("Speaker 1", "0:00") + "so at 10:30\n\n" + heading.format("Ben Lee", "0:03") + "on\n"
    )
    document = document_of(tmp_path / "x.txt", text)
    assert spans_of(document) == [("Speaker 1", 0, 3), ("Ben Lee", 3, float("inf"))]
    assert document.transcript(Recording()) == "so at 10:30 on"
    assert copy_of(document).decode() == text.replace("0:03", "0:04")


def test_a_dialogue_with_no_times_has_only_words(tmp_path):
    document, recording = document_of(tmp_path / "x.txt", "Anna: so\nBen: on\n"), Recording()
    assert not document.turns(recording) and "cannot tell its speakers apart" in recording.notes[0]
    assert document.transcript(recording) == "so on"


def test_times_of_day_are_neither_followed_nor_handed_on(tmp_path):
    document, recording = (
        document_of(tmp_path / "x.txt", "[Anna] 10:00:01\nso\n[Ben] 10:00:03\non\n"),
        Recording(),
    )
    assert not document.turns(recording) and "times of day" in recording.doubts[0]
    with pytest.raises(VtlnError, match="times of day"):
        copy_of(document)


@pytest.mark.parametrize(
    ("labels", "seconds", "are_speakers"),
    [
        (("SPEAKER_00", "SPEAKER_01"), 0.5, True),
        (("A", "B", "A"), 0.5, True),
        (("yes", "no", "yes"), 0.5, False),
        (("mother", "father"), 0.6, False),
        (("mother", "father"), 2, True),
        (("a", "i", "u"), 2, False),
        (("cough", "music"), 2, False),
        (("so on", "and then"), 2, False),
    ],
)
def test_labels_are_speakers_only_if_they_are_names(tmp_path, labels, seconds, are_speakers):
    text = "".join(f"{n * seconds:.3f} {(n + 1) * seconds:.3f} {label}\n" for n, label in enumerate(labels))
    found = spans_of(document_of(tmp_path / "x.lab", text), recording := Recording())
    assert [span[0] for span in found] == (list(labels) if are_speakers else []) and not recording.doubts


@pytest.mark.parametrize("text", ["{a} {b} Anna\n{b} {c} Ben\n", "{an} {bn} Anna\n{bn} {cn} Ben\n"])
def test_other_names_in_labels_are_speakers_with_a_doubt(tmp_path, text):
    document, recording = document_of(tmp_path / "x.txt", filled(text, OLD)), Recording()
    assert spans_of(document, recording) == [("Anna", 1.5, 3), ("Ben", 3, 5)]
    assert "taken for speakers" in recording.doubts[0] and document.transcript(recording) is None


def test_phones_are_no_transcript(tmp_path):
    for labels in (("s", "ow", "n"), ("sil-s+ow", "s-ow+sil")):
        text = "".join(f"{n * 800000} {(n + 1) * 800000} {label}\n" for n, label in enumerate(labels))
        assert document_of(tmp_path / "x.lab", text).transcript(Recording()) is None


def test_the_unit_of_counted_labels_must_fit_the_recording(tmp_path):
    path = tmp_path / "x.lab"
    assert copy_of(document_of(path, "0 24000 so\n24000 80000 on\n"), recording := Recording()).endswith(
        b"96000 on\n"
    )
    assert "in samples" in recording.doubts[0]
    named = document_of(path, "0 1500 so\n1500 3000 on\n", Hints(time_unit="milliseconds"))
    assert copy_of(named, recording := Recording()) == b"0 2000 so\n2000 4000 on\n" and not recording.doubts
    with pytest.raises(VtlnError, match="in no unit"):
        copy_of(document_of(path, "0 900000000000 so\n"))


def test_a_master_label_file_has_each_recordings_words(tmp_path):
    assert [(turn.file, turn.text) for turn in sample(tmp_path, "x.mlf").turns(Recording())] == [
        ("x", "so"),
        ("y", "on"),
    ]


def test_lena_has_only_near_voices(tmp_path):
    assert spans_of(sample(tmp_path, "x.its"), recording := Recording()) == [("CHN", 1.5, 3)]
    assert "TVN" in recording.notes[0]


@pytest.mark.parametrize(
    ("labels", "channels", "expected"),
    [
        ("12", 2, [0, 1]),
        ("01", 2, [0, 1]),
        ("AB", 2, [0, 1]),
        ("1", 2, [None]),
        ("B", 2, [1]),
        ("B", 1, [None]),
    ],
)
def test_a_channel_that_rttm_names_is_honoured(tmp_path, labels, channels, expected):
    text = "".join(f"SPEAKER x {label} 0 1 <NA> <NA> side {label} <NA> <NA>\n" for label in labels)
    turns = document_of(tmp_path / "x.rttm", text).turns(Recording(channels=channels))
    assert [turn.channel for turn in turns] == expected


def test_rows_move_with_their_channels_and_utterances(tmp_path):
    ctm = document_of(tmp_path / "x.ctm", "x.mp3 A 1.5 1 so\nx.mp3 B 1.5 1 on\n")
    assert copy_of(ctm) == b"x.wav A 2.0 1.5 so\nx.wav B 2.5 2.0 on\n"
    (tmp_path / "segments").write_text("p x 0 2 1\nq x 3 5\n")
    assert copy_of(document_of(tmp_path / "utt2dur", "p 2\nq 2\n")) == b"p 4.0\nq 2\n"


def srt(*texts):
    return "".join(f"{n}\n00:00:0{n},000 --> 00:00:0{n + 1},000\n{text}\n\n" for n, text in enumerate(texts))


@pytest.mark.parametrize(
    ("texts", "speakers"),
    [
        (("Dr Lee (she/her): so", "Ben: on", "yes"), ["Dr Lee (she/her)", "Ben", ""]),
        (
            ("ANNA: so", "on", ">> who", "BEN: yes", "and", "Note: no", "then"),
            ["ANNA", "ANNA", "", "BEN", "BEN", "", ""],
        ),
        (("Remember this: so", "on", "12"), []),
        (("<v anna>so</v> <v ben>on</v>", "<v ben>yes"), ["", "ben"]),
    ],
)
def test_names_in_captions(tmp_path, texts, speakers):
    document = document_of(tmp_path / "x.srt", srt(*texts))
    assert [span[0] for span in spans_of(document)] == speakers
    assert speakers or document.transcript(Recording()) == " ".join(texts)


def test_a_clock_gains_hours_only_where_its_format_has_them(tmp_path):
    assert b"01:00:00.500" in copy_of(document_of(tmp_path / "x.vtt", "59:58.000 --> 59:59.500\nso\n"))
    assert copy_of(document_of(tmp_path / "x.lrc", "[59:59.50]so\n")) == b"[60:00.50]so\n"
    assert copy_of(document_of(tmp_path / "x.lrc", "[offset:500]\n[00:02.00]so")).endswith(b"[00:02.50]so")


def test_timed_text_in_frames_and_ticks(tmp_path):
    text = '<tt ttp:frameRate="25" ttp:tickRate="1000"><p begin="00:00:0{}" end="{}t">so</p></tt>'
    assert copy_of(document_of(tmp_path / "x.xml", text.format("1:20", 3000))).decode() == text.format(
        "2:15", 4000
    )
    assert document_of(tmp_path / "x.xml", "<settings/>") is None


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("x.rttm", "SPEAKER a 1 0 1\n", "line 1: it has 5 fields"),
        ("x.ctm", "\nx A soon 1 so\n", "line 2: 'soon' is not a time"),
        ("x.phn", "0 100 s\nso\n", "line 2: it should have a start"),
        ("x.ass", "[Events]\nDialogue: 0,soon\n", "line 2: an event needs a start"),
        ("x.srt", srt("so") + "00:00:1x,000 --> 00:00:02,000\n", "line 5 are not understood"),
        ("x.json", '[{"start": 1.5, "end": 3, "peak_time": 2.0}]', "peak_time may be times"),
        ("x.json", '{"words": [{"start": 1.5, "end": 3}], "vad": [[1.5, 3]]}', "vad may be times"),
        (
            "x.json",
            '[{"start": 1.5, "end": 3, "top": 2.5}, {"start": 3, "end": 5, "top": 4.5}]',
            "top may be",
        ),
    ],
)
def test_what_is_not_understood_is_not_handed_on(tmp_path, name, text, cause):
    with pytest.raises(VtlnError, match=cause):
        copy_of(document_of(tmp_path / name, text))


def test_a_file_over_the_limit_is_refused_before_it_is_read(tmp_path):
    for name in ("x.srt", "x.txt"):
        with open(tmp_path / name, "wb") as stream:
            stream.truncate(source_text.MOST_BYTES + 1)
    assert document_of(tmp_path / "x.txt") is None
    with pytest.raises(VtlnError, match="limit of 128 MB"):
        document_of(tmp_path / "x.srt")


@pytest.mark.parametrize(
    "value",
    [
        [{"audio_filepath": "a.wav", "offset": 1, "duration": 2}],
        {"audio_filepath": "a.wav", "duration": 2},
        {"utt1": {"wav": "a.wav", "start": 0, "stop": 16000}},
        {"audios": [{"path": "a.wav", "segments": [{"begin_time": 1, "end_time": 2}]}]},
        [{"id": "a", "start": 1, "end": 2}],
        {"name": "a corpus"},
    ],
)
def test_a_manifest_is_left_to_the_tables(tmp_path, value):
    assert document_of(tmp_path / "x.json", json.dumps(value)) is None


def test_json_names_its_recording_and_may_leave_a_segment_to_nobody(tmp_path):
    segments = [{"start": 0, "end": 1, "speaker": 0, "text": "\ud800"}, {"start": 1, "end": 3, "text": "so"}]
    document = document_of(tmp_path / "x.json", json.dumps({"audio": "a.mp3", "segments": segments}))
    assert (document.media, spans_of(document)) == ("a.mp3", [("0", 0, 1), ("", 1, 3)])
    assert document.transcript(Recording()) == "\ufffd so"
    assert json.loads(copy_of(document)) == {
        "audio": "a.wav",
        "segments": [segments[0], segments[1] | {"end": 4}],
    }


def test_a_segment_with_no_time_is_a_doubt(tmp_path):
    segments = [{"start": None, "end": 1, "speaker": "A"}, {"start": 1, "end": 3, "speaker": "B"}]
    document, recording = document_of(tmp_path / "x.json", json.dumps(segments)), Recording()
    assert spans_of(document, recording) == [("B", 1, 3)] and "lack a start" in recording.doubts[0]


def test_each_channel_in_json_has_its_own_speaker_and_speed(tmp_path):
    def sides(left, right):
        return {
            "channels": [
                {"words": [{"word": "so", "start": 0.5, "end": end, "speaker": 0}]} for end in (left, right)
            ]
        }

    document = document_of(tmp_path / "x.json", json.dumps(sides(3, 3)))
    assert [turn[1:3] for turn in document.turns(Recording())] == [("speaker_0", 0), ("speaker_1", 1)]
    assert json.loads(copy_of(document)) == sides(4, 5)


def test_whole_numbers_in_json_are_in_the_unit_that_fits(tmp_path):
    for end, seconds, expected in ((50, 60, 50), (50000, 60, 50), (800000, 60, 50), (50000, 600, 50)):
        document = document_of(tmp_path / "x.json", json.dumps([{"start": 0, "end": end, "speaker": "A"}]))
        assert spans_of(document, recording := Recording(seconds)) == [("A", 0, expected)]
        assert bool(recording.doubts) == (seconds == 600)
