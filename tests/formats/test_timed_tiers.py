"""Formats with tiers and participants: which of them are people, and in which channel."""

import numpy as np
import pytest
import soundfile
from praatio.textgrid import openTextgrid

from kaldi_vtln import VtlnError
from kaldi_vtln.formats.annotations.timed import xml_tree
from kaldi_vtln.formats.annotations.timed.chat_codes import without_chat_codes
from tests.support.helpers import textgrid
from tests.support.timed import NEW, OLD, Recording, copy_of, document_of, eaf, filled, short_grid, spans_of


def speakers_of(document, recording=None):
    return [span[0] for span in spans_of(document, recording)]


def in_turn(*names):
    return short_grid({name: [(n, n + 1, "so")] for n, name in enumerate(names)})


@pytest.mark.parametrize(
    ("names", "speakers"),
    [
        (("filler", "target"), []),
        (("words", "phones 2", "ORT-MAU", "noise", "vowel quality", "key word", "tonicSyllable"), []),
        (("Anna Lee - words", "words@ben", "gesture@eve", "CHI*", "notes"), ["Anna Lee", "ben", "CHI"]),
    ],
)
def test_tiers_of_words_and_events_are_named_as_no_speakers(tmp_path, names, speakers):
    recording = Recording()
    assert speakers_of(document_of(tmp_path / "x.TextGrid", in_turn(*names)), recording) == speakers
    assert names[-1] in recording.notes[0] and not recording.doubts


def test_tiers_that_cover_the_same_time_are_a_doubt(tmp_path):
    recording, grid = Recording(), short_grid({name: [(0, 1, "so")] for name in ("Mary", "John")})
    assert not spans_of(document_of(tmp_path / "x.TextGrid", grid), recording)
    assert "Mary, John cover the same time" in recording.doubts[0]


def test_praatio_reads_the_moved_times_of_a_long_grid(tmp_path):
    grid = textgrid([("anna", 1.5, 3, 'say "2"\nxmin = 3'), ("ben", 3, 5, "on")])
    (tmp_path / "new.TextGrid").write_bytes(copy_of(document_of(tmp_path / "x.TextGrid", grid)))
    new = openTextgrid(str(tmp_path / "new.TextGrid"), False)
    assert [tuple(tier.entries[0]) for tier in new.tiers] == [(2, 4, 'say "2"\nxmin = 3'), (4, 6, "on")]


def stereo(path, gains, spans):
    """Save two voices of noise, each with its span and its gains in the two channels."""
    time, noise = np.arange(80000) / 16000, np.random.default_rng(0).normal(0, 0.1, (2, 80000))
    voices = noise * [(start <= time) & (time < end) for start, end in spans]
    soundfile.write(path, voices.T @ np.array(gains), 16000)
    return Recording(channels=2, path=path)


@pytest.mark.parametrize(
    ("gains", "spans", "channels", "is_doubted"),
    [
        ([[1, 0], [0, 1]], [(0, 3), (2, 5)], [0, 1], False),
        ([[0.1, 1], [1, 0.1]], [(0, 3), (2, 5)], [1, 0], False),
        ([[1, 0.7], [0.7, 1]], [(0, 3), (2, 5)], [None, None], False),
        ([[1, 0], [1, 0]], [(0, 3), (2, 5)], [None, None], False),
        ([[0, 1], [1, 0]], [(0, 5), (2, 3)], [1, 0], False),
        ([[1, 0], [0, 1]], [(0, 5), (0, 5)], [0, 1], True),
        ([[1, 1], [1, 1]], [(0, 5), (0, 5)], [], True),
    ],
)
def test_the_sound_says_whether_speakers_have_channels(tmp_path, gains, spans, channels, is_doubted):
    recording = stereo(tmp_path / "x.wav", gains, spans)
    grid = short_grid({name: [(*span, "so")] for name, span in zip(("anna", "ben"), spans, strict=True)})
    assert [turn.channel for turn in document_of(tmp_path / "x.TextGrid", grid).turns(recording)] == channels
    assert bool(recording.doubts) == is_doubted


def test_each_tier_moves_with_its_channel_and_all_end_together(tmp_path):
    recording = stereo(tmp_path / "x.wav", [[1, 0], [0, 1]], [(0, 3), (3, 5)])
    old = short_grid({"anna": [(0, 3, "so"), (3, 5, "")], "ben": [(0, 3, ""), (3, 5, "on")]})
    new = short_grid({"anna": [(0, 4.0, "so"), (4.0, 7.0, "")], "ben": [(0, 5.0, ""), (5.0, 7.0, "on")]}, 7.0)
    assert copy_of(document_of(tmp_path / "x.TextGrid", old), recording).decode() == new


def elan(tmp_path, tiers, **parts):
    return document_of(tmp_path / "x.eaf", filled(eaf(tiers, **parts), OLD))


def test_participants_name_elans_tiers_and_an_empty_annotation_is_a_turn(tmp_path):
    tiers = {
        'TIER_ID="right hand" PARTICIPANT="Anna" LINGUISTIC_TYPE_REF="gesture"': [(1, 2, "up")],
        'TIER_ID="one" PARTICIPANT="Anna"': [(0, 1, "")],
        'TIER_ID="ref@B" PARTICIPANT="Ben"': [(1, 2, "001")],
        'TIER_ID="words@B" PARENT_REF="ref@B"': [("a2", "so"), ("a2", "on")],
        'TIER_ID="weather"': [(0, 2, "rain")],
    }
    document, recording = elan(tmp_path, tiers), Recording()
    assert spans_of(document, recording) == [("Anna", 1.5, 3), ("Ben", 3, 5)]
    assert document.transcript(recording) == "so on"
    assert len(recording.doubts) == 1 and "weather" in recording.doubts[0]


def test_aclews_codes_are_the_speakers_whatever_the_participant(tmp_path):
    tiers = {
        'TIER_ID="FA2" PARTICIPANT="MULTI"': [(0, 1, "so [!] .")],
        'TIER_ID="MA1" PARTICIPANT="MULTI"': [(1, 2, "0.")],
        'TIER_ID="EE1" PARTICIPANT="EE1"': [(0, 2, "0.")],
        'TIER_ID="code_periodic"': [(0, 2, "")],
    }
    turns = elan(tmp_path, tiers).turns(recording := Recording())
    assert [(each.speaker, each.sex, each.text) for each in turns] == [
        ("FA2", "female", "so"),
        ("MA1", "male", None),
    ]
    assert not recording.doubts


def test_annotations_that_meet_at_a_slot_with_no_time_are_joined(tmp_path):
    document = elan(tmp_path, {'TIER_ID="anna"': [(0, 1, "so"), (1, 2, "on")]}, slots=("1000", "", "2000"))
    turns = document.turns(recording := Recording())
    assert [turn[3:6] for turn in turns] == [(1, 2, "so on")]
    assert "no time" in recording.doubts[0]


def test_elans_times_count_from_the_origin_and_its_links_follow_the_recording(tmp_path):
    link = (
        '<MEDIA_DESCRIPTOR MEDIA_URL="file:///C:/my%20talks/a&amp;b.{}" MIME_TYPE="{}" '
        'RELATIVE_MEDIA_URL="./a&amp;b.{}" TIME_ORIGIN="{}"/>'
    )
    tiers = {'TIER_ID="anna"': [(0, 1, "so")]}
    document = elan(
        tmp_path, tiers, header=link.format("mp4", "video/mp4", "mp4", 1500), slots=("250", "1500")
    )
    assert (document.media, spans_of(document)) == ("./a&b.mp4", [("anna", 1.75, 3)])
    new = eaf(tiers, link.format("wav", "audio/x-wav", "wav", 2000), ("500", "2000"))
    assert copy_of(document).decode() == new


def test_xml_is_read_in_the_encoding_that_it_declares(tmp_path):
    text = eaf({'TIER_ID="Ёжик"': [(0, 1, "да")]}).replace("UTF-8", "KOI8-R").replace("ë", "e")
    document = document_of(tmp_path / "x.eaf", filled(text, OLD).encode("koi8-r"))
    assert speakers_of(document) == ["Ёжик"] and copy_of(document) == filled(text, NEW).encode("koi8-r")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("x.eaf", '<!DOCTYPE a [<!ENTITY so "on">]><a>&so;</a>', "declares the entity so"),
        ("x.trs", '<!DOCTYPE a [<!ENTITY so SYSTEM "x.txt">]><a>&so;</a>', "declares the entity so"),
        ("x.its", "<a>" * (xml_tree.MOST_DEPTH + 1), "nested 64 deep"),
        ("x.eaf", "\n<a>\n<b>", "line 3: it is truncated"),
        ("x.eaf", eaf({}, slots=["soon"]), "line 6: its TIME_VALUE, 'soon', is not a time"),
        ("x.eaf", eaf({}, slots=[]).replace("milliseconds", "PAL-frames"), "counts time in PAL-frames"),
        ("x.TextGrid", in_turn("anna")[:-6], "a string is missing, so it is truncated"),
        ("x.TextGrid", in_turn("anna") + '1 2 "on"', "more entries than its sizes say"),
        ("x.TextGrid", "ooBinaryFile\x08TextGrid", "truncated or damaged at byte 21"),
        ("x.tsv", "tmin\ttext\ttmax\nsoon\tso\t1\n", "line 2: 'soon' is not a time"),
    ],
)
def test_an_error_names_the_place_and_the_cause(tmp_path, name, text, cause):
    with pytest.raises(VtlnError, match=cause):
        document_of(tmp_path / name, text)


def chat(tmp_path, *lines):
    return document_of(tmp_path / "x.cha", "\n".join(["@Begin", *lines, "@End"]).replace("•", "\x15"))


def test_chats_headers_give_sex_age_and_media(tmp_path):
    document = chat(
        tmp_path,
        "@Participants:\tCHI Eve Target_Child, TEL Media",
        "@ID:\teng|Brown|CHI|2;06.|female|||Target_Child|||",
        "@Media:\tday one, video",
        "*CHI:\tso •100_400• on . •500_900•",
        "*CHI:\tand then .",
        "*TEL:\tnews . •900_1500•",
    )
    turns = document.turns(recording := Recording())
    assert [turn[1:] for turn in turns] == [("CHI", None, 0.1, 0.9, "so on", "female", "2.5")]
    assert document.media == "day one" and not recording.doubts
    assert "1 utterances have no time" in recording.notes and "TEL" in recording.notes[1]


def test_chat_with_no_times_is_a_doubt_only_if_several_speak(tmp_path):
    for codes, is_doubted in ((("CHI", "MOT"), True), (("CHI", "CHI"), False)):
        document, recording = chat(tmp_path, *(f"*{code}:\tso ." for code in codes)), Recording()
        assert not document.turns(recording) and not document.has_times
        assert (bool(recording.doubts), document.transcript(recording)) == (is_doubted, "so so")


def test_old_bullets_may_name_several_recordings(tmp_path):
    document = chat(tmp_path, '*CHI:\tso . •%snd:"a.mp3"_0_1500•', '*CHI:\ton . •%mov:"b"_0_1500•')
    assert not document.is_for_one_recording
    assert [turn.file for turn in document.turns(Recording())] == ["a.mp3", "b"]
    assert b'"a.wav"_0_2000' in copy_of(document)


def test_chat_hands_on_no_time_in_silence(tmp_path):
    with pytest.raises(VtlnError, match="bullet in line 2"):
        copy_of(chat(tmp_path, "*CHI:\tso . •1.5-3•"))
    copy_of(chat(tmp_path, "*CHI:\tso (1.5) on . •0_3000•"), recording := Recording())
    assert "lengths of pauses" in recording.doubts[0]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("<I wan(t)> [//] &-um I want ice+cream@f &=laughs [+ id] !", "I want um I want ice cream"),
        ("+< you 0v mo:re (.) xxx gonna [: going to] &+fr ↫b-b↫boy +...", "you more gonna boy"),
        ("0 [=! cries] .", ""),
        ("well , it's ⌈007⌉ می\u200cروم?", "well it's 007 می\u200cروم"),
    ],
)
def test_chats_codes_are_not_words(line, words):
    assert without_chat_codes(line) == words
