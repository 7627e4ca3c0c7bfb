"""What the columns of a table are taken for, and the units of its times."""

from math import inf

import pytest

from kaldi_vtln import VtlnError
from kaldi_vtln.formats.annotations.document import Hints, SoundFacts
from kaldi_vtln.formats.annotations.tables.columns import columns_of
from tests.support.tables import MINUTE, Corpus, copy_of, document_of, spans_of

STEREO = MINUTE._replace(channels=2)
TALK = [("a.wav", "anna", 2, 14), ("a.wav", "ben", 20, 45)]


@pytest.fixture
def table(tmp_path):
    return lambda text, name="t.csv", **hints: document_of(tmp_path / name, text, Hints(**hints))


@pytest.mark.parametrize(
    ("name", "role", "unit"),
    [
        ("child_id", "speaker", ""),
        ("File ID", "file", ""),
        ("recording_filename", "file", ""),
        ("txt", "text", ""),
        ("stop", "end", ""),
        ("tmin", "start", ""),
        ("startTimeMs", "start", "milliseconds"),
        ("begin_sample", "start", "samples"),
        ("sample_end", "end", "samples"),
        ("Begin Time - ss.msec", "start", "seconds"),
        ("End Time - msec", "end", "milliseconds"),
        ("Delta Time (s)", "duration", "seconds"),
        ("duration[ms]", "duration", "milliseconds"),
        ("audio.path", "file", ""),
        ("up_votes", "ignore", ""),
        ("sender", "", ""),
    ],
)
def test_a_name_gives_a_role_and_a_unit(name, role, unit):
    assert columns_of([name]).each[0][1:3] == (role, unit)


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("start,stop", "2,14", "20,45"),
        ("start,stop", "2000,14000", "20000,45000"),
        ("start,stop", "32000,224000", "320000,720000"),
        ("start_ms,end_ms", "2000,14000", "20000,45000"),
        ("onset,offset", "2.0,14.0", "20.0,45.0"),
        ("start,offset", "2.0,14.0", "20.0,45.0"),
        ("offset,duration", "2,12", "20,25"),
        ("start,duration_ms", "2,12000", "20,25000"),
        ("begin,duration", "2000,12000", "20000,25000"),
        ("from,to", "0:02,0:14", "00:00:20.000,00:00:45.000"),
        ("duration,start,stop", "12,32000,224000", "25,320000,720000"),
        ("duration,start,end", "60,2,14", "60,20,45"),
    ],
)
def test_times_in_any_unit_give_the_same_turns(table, header, first, second):
    corpus = Corpus()
    assert spans_of(table(f"file,spk,{header}\na.wav,anna,{first}\na.wav,ben,{second}\n"), corpus) == TALK
    assert not corpus.doubts


def test_samples_count_at_each_recordings_own_rate(table):
    document = table("file,spk,start_sample,end_sample\na,anna,8000,16000\nb,ben,8000,16000\n")
    found = spans_of(document, Corpus(a=MINUTE, b=MINUTE._replace(rate=8000)))
    assert found == [("a", "anna", 0.5, 1), ("b", "ben", 1, 2)]


@pytest.mark.parametrize(("unit", "end"), [("milliseconds", 3.2), ("samples", 0.2)])
def test_an_ambiguous_unit_is_refused_until_it_is_given(table, unit, end):
    text, corpus = "file,spk,start,end\na,anna,0,3200\n", Corpus(a=SoundFacts(16000, 600, 1))
    for use in (spans_of, copy_of):
        with pytest.raises(VtlnError, match=r"ambiguous.*`time_unit`"):
            use(table(text), corpus)
    assert spans_of(table(text, time_unit=unit), corpus) == [("a", "anna", 0, end)]


def test_milliseconds_that_fit_a_whole_day_as_seconds_are_not_believed(table):
    with pytest.raises(VtlnError, match="ambiguous"):
        spans_of(table("file,spk,start,end\na,anna,1000,2500\n"), Corpus(a=SoundFacts(16000, 50000, 1)))


def test_samples_at_another_rate_than_the_recordings_are_refused(table):
    text = "wav,spk,duration,start,stop\na,anna,12,32000,224000\na,ben,25,320000,720000\n"
    with pytest.raises(VtlnError, match="ambiguous"):
        spans_of(table(text), Corpus(a=MINUTE._replace(rate=48000)))


def test_the_unit_is_found_from_the_few_recordings_that_are_there(table):
    rows = [f"x{number},cy,2000,45000\n" for number in range(1200)]
    rows[777] = "a,anna,2000,45000\n"
    assert spans_of(table("file,spk,start,end\n" + "".join(rows)))[777] == ("a", "anna", 2, 45)


def test_a_given_unit_leaves_a_duration_its_own(table):
    document = table("wav,spk,duration,start,stop\na,anna,1.0,32000,48000\n", time_unit="samples")
    assert copy_of(document).endswith(b"a,anna,2.0,48000,80000\n")


def test_times_in_the_source_of_clips_are_not_turns(table):
    text, corpus = "file,spk,start,end,duration\na,anna,120.5,180.5,60\n", Corpus()
    assert spans_of(table(text), corpus) == [("a", "anna", 0, inf)]
    assert copy_of(table(text), corpus).endswith(b"120.5,180.5,119.0\n") and not corpus.doubts
    with pytest.raises(VtlnError, match="beyond the ends"):
        spans_of(table("file,spk,start,end\na,anna,120.5,123.5\n"))


def test_an_empty_cell_is_not_the_whole_file(table):
    corpus = Corpus()
    assert (
        spans_of(table("file,spk,start,end\na.wav,anna,2,14\na.wav,cy,,\na.wav,ben,20,45\n"), corpus) == TALK
    )
    assert corpus.doubts == ["line 3 lacks times; such a row is passed over"]


def test_a_missing_offset_is_0_but_is_mentioned_unless_the_row_is_the_whole_file(table):
    corpus = Corpus()
    found = spans_of(table("file,spk,offset,duration\na,anna,,60\nb,ben,,12\nb,cy,20,5\n"), corpus)
    assert found == [("a", "anna", 0, inf), ("b", "ben", 0, 12), ("b", "cy", 20, 25)]
    assert corpus.doubts == ["line 3 lacks an offset; such a row starts at 0"]


def test_a_start_with_no_end(table):
    corpus = Corpus()
    found = spans_of(table("file,spk,start\na,anna,2\na,ben,20\n"), corpus)
    assert found == [("a", "anna", 2, 20), ("a", "ben", 20, inf)] and "lacks an end" in corpus.doubts[0]
    with pytest.raises(VtlnError, match="line 2: it has a start but no end"):
        spans_of(table("file,spk,start\na,ben,2\na,ben,20\n"))


def test_a_lone_duration_is_the_whole_file_only_if_it_is_as_long(table):
    found = spans_of(table("file,spk,offset,duration\na,anna,0,60\nb,ben,0,12\n"))
    assert found == [("a", "anna", 0, inf), ("b", "ben", 0, 12)]


@pytest.mark.parametrize(
    ("label", "hints", "channel", "is_doubted"),
    [
        ("B", {}, 1, False),
        ("0", {}, 0, False),
        ("2", {}, 1, False),
        ("1", {}, 0, True),
        ("1", {"channel": "channel0"}, 1, False),
        ("both", {}, None, False),
    ],
)
def test_a_lone_channel_is_honoured(table, label, hints, channel, is_doubted):
    document, corpus = table(f"file,spk,channel\na,anna,{label}\n", columns=hints), Corpus(a=STEREO)
    assert [turn.channel for turn in document.turns(corpus)] == [channel]
    assert bool(corpus.doubts) == is_doubted
    assert [turn.channel for turn in document.turns(Corpus())] == [None]


def test_each_channel_has_its_own_times(table):
    document = table("file,channel,start,end\na,A,1,2\na,B,1,2\n")
    assert copy_of(document, Corpus(a=STEREO)).endswith(b"a,A,1,3.0\na,B,1,4.0\n")


def test_unknown_times_are_refused_until_they_are_named(table):
    text = "file,spk,von,bis\na.wav,anna,2,14\na.wav,ben,20,45\n"
    assert table(text).has_times
    for use in (spans_of, copy_of):
        with pytest.raises(VtlnError, match=r"von, bis may hold times.*`columns=von:ROLE`"):
            use(table(text))
    assert copy_of(table(text), Corpus(moves_times=False)) == text.replace("wav", "flac").encode()
    assert spans_of(table(text, columns={"von": "start", "bis": "end"})) == TALK


@pytest.mark.parametrize("cell", ["1.5-3.0", "00:01:02", '"[1.5, 3.0]"', "1.5s"])
def test_times_within_a_text_are_not_copied_as_true(table, cell):
    with pytest.raises(VtlnError, match="wann may hold times"):
        copy_of(table(f"file,wann\na.wav,{cell}\n"))


def test_an_unknown_speaker_column_is_named(table):
    text, corpus = "file,sprecher\na.wav,anna\nb.wav,ben\n", Corpus()
    assert {turn.speaker for turn in table(text).turns(corpus)} == {""}
    assert "`columns=sprecher:speaker`" in corpus.doubts[0]
    assert [turn.speaker for turn in table(text, columns={"Sprecher": "speaker"}).turns(corpus)] == [
        "anna",
        "ben",
    ]


def test_a_sparse_unknown_column_is_seen(table):
    corpus = Corpus()
    list(table("file,x\n" + "a.wav,\n" * 2502 + "a.wav,anna\n" + "a.wav,\n" * 9).turns(corpus))
    assert "the column x may name speakers" in corpus.doubts[0]


def test_harmless_values_need_no_warning(table):
    rows = "".join(f"a.wav,anna,{n % 3},calm,2020-01-0{n}T10:00,true\n" for n in range(1, 9))
    document, corpus = table("file,spk,stars,mood,when,kept\n" + rows), Corpus()
    assert len(spans_of(document, corpus)) == 8 and copy_of(document, corpus) and not corpus.doubts
    assert corpus.notes == [
        "columns: file (file), spk (speaker)",
        "no speakers or times are taken from the columns stars, mood, when, kept",
    ]


@pytest.mark.parametrize("suffix", ["", ".wav"])
def test_a_column_of_the_recordings_names_is_used(table, suffix):
    found = spans_of(table(f"id,datei,speaker\n1,a{suffix},anna\n2,b{suffix},ben\n"))
    assert found == [("a" + suffix, "anna", 0, inf), ("b" + suffix, "ben", 0, inf)]


def test_a_table_beside_one_recording(table):
    document = table("id,speaker,start,end,text\n1,anna,2,14,so\n2,ben,20,45,on\n")
    assert document.is_for_one_recording and document.is_sidecar
    assert spans_of(document, Corpus(own=MINUTE)) == [("", *turn[1:]) for turn in TALK]
    assert document.transcript(Corpus(own=MINUTE)) == "so on"


def test_speakers_with_no_files_are_named(table):
    corpus = Corpus()
    assert not spans_of(table("speaker,sex\nanna,f\nben,m\n"), corpus) and not corpus.doubts
    assert "lists speakers" in corpus.notes[-1]
    assert not spans_of(table("speaker,text\nanna,so\nben,on\nanna,no\n"), corpus)
    assert "`columns=NAME:file`" in corpus.doubts[0]


def test_a_fault_in_a_table_with_no_speakers_is_a_warning(table):
    corpus = Corpus()
    assert not spans_of(table("file,start,end\na,2,1\n"), corpus) and "line 2" in corpus.doubts[0]


def test_tiers_of_words_are_not_people(table):
    text = "tmin\ttier\ttext\ttmax\n2\tanna\tso\t14\n2\twords\tso\t14\n20\tben\ton\t45\n"
    assert spans_of(table(text, "t.Table"), Corpus(own=MINUTE)) == [("", *turn[1:]) for turn in TALK]


@pytest.mark.parametrize(
    "text",
    [
        "Begin Time - msec\tEnd Time - msec\tanna\tben\tnotes\n"
        "2000\t14000\tso\t\tloud\n20000\t45000\t\ton\t\n",
        "start,end,anna,ben\n2,14,so it goes on and on,\n20,45,,and on it goes again\n",
        "anna\t\t2.0\t14.0\t12.0\tso\nben\t\t20.0\t45.0\t25.0\ton\n",
        "A\tanna\t00:00:02.000\t2000\t00:00:14.000\t14000\tso\n"
        "B\tben\t00:00:20.000\t20000\t00:00:45.000\t45000\ton\n",
    ],
)
def test_elans_exports(table, text):
    document, corpus = table(text, "t.txt"), Corpus(own=MINUTE)
    assert spans_of(document, corpus) == [("", *turn[1:]) for turn in TALK] and not corpus.doubts
    assert b"89" in copy_of(document, corpus)


def test_whose_session_it_is_does_not_pool_its_speakers(table):
    text, corpus = "file,child_id,{},start,end\na.wav,7,anna,2,14\na.wav,7,ben,20,45\n", Corpus()
    assert spans_of(table(text.format("speaker_type"))) == TALK
    assert spans_of(table(text.format("wer_spricht")), corpus) and "wer_spricht may name" in corpus.doubts[0]


def test_a_time_of_day_is_no_turn(table):
    corpus = Corpus()
    assert spans_of(table("file,spk,start_time\na,anna,9:30\n"), corpus) == [("a", "anna", 0, inf)]
    assert "`columns=start_time:ignore`" in corpus.doubts[0]


def test_child_project(table):
    text = (
        "segment_onset,segment_offset,speaker_id,speaker_type,words,raw_filename\n500,900,NA,CHI,2,x.rttm\n"
    )
    document = table(text, "day_1_0_4000.csv")
    assert document.media == "day_1" and spans_of(document, Corpus(own=MINUTE)) == [("", "CHI", 0.5, 0.9)]
    text = "child_id,start_time,recording_device_type,recording_filename,duration\n1,9:00,usb,a.wav,60000\n"
    assert spans_of(table(text)) == [("a.wav", "", 0, inf)]
    assert copy_of(table(text)).endswith(b"1,9:00,usb,a.flac,119000\n")


def test_raven_counts_from_each_files_own_start(table):
    header = "Selection\tChannel\tBegin Time (s)\tEnd Time (s)\tDelta Time (s)\t"
    header += "Begin File\tFile Offset (s)\tSpeaker"
    document = table(f"{header}\n1\t1\t62.0\t74.0\t12.0\tb.wav\t2.0\tanna\n", "t.selections.txt")
    assert spans_of(document) == [("b.wav", "anna", 2, 14)]


def test_who_reports_a_clip_does_not_speak_in_it(table):
    text = "client_id\taudio_id\taudio_file\tduration_ms\treason\tcomment\n7f\t1\ta.wav\t60000\tother\t\n"
    assert spans_of(table(text, "ss-reported-audios-en.tsv")) == [("a.wav", "", 0, inf)]
    assert spans_of(table(text, "t.tsv", columns={"client_id": "speaker"})) == [("a.wav", "7f", 0, inf)]
