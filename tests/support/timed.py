"""A sample of each timed format, and a recording as such a document sees it.

In a sample, `{a}`, `{b}` and `{c}` stand for 1.5 s, 3 s and 5 s, in the unit that follows the letter. Anna
speaks from a to b, and Ben from b to c. In the copy, the second from 1 s to 2 s lasts twice as long.
"""

import importlib
import io
import json
import posixpath
import re
import struct
from pathlib import Path

from kaldi_vtln.formats.annotations import timed
from kaldi_vtln.formats.annotations.document import NO_HINTS, OWN_RECORDING, SoundFacts

OLD = {"a": 1.5, "b": 3.0, "c": 5.0, "d": 1.5, "e": 2.0}  # d and e are the turns' durations
NEW = {"a": 2.0, "b": 4.0, "c": 6.0, "d": 2.0, "e": 2.0}
SPELLINGS = {
    "": str,
    "ms": lambda seconds: str(round(seconds * 1000)),
    "n": lambda seconds: str(round(seconds * 16000)),
    "htk": lambda seconds: str(round(seconds * 1e7)),
    "srt": lambda seconds: f"00:00:{seconds:06.3f}".replace(".", ","),
    "vtt": lambda seconds: f"00:{seconds:06.3f}",
    "ass": lambda seconds: f"0:00:{seconds:05.2f}",
    "lrc": lambda seconds: f"00:{seconds:05.2f}",
}


def filled(sample, times):
    return re.sub(r"\{([a-e])(\w*)\}", lambda match: SPELLINGS[match[2]](times[match[1]]), sample)


class Recording:
    """The `Changes` of a corpus with one recording. Its second channel is slowed twice as much."""

    def __init__(self, seconds=5.0, channels=1, path=None, moves_times=True):
        self.facts, self.moves_times = SoundFacts(16000, seconds, channels, path), moves_times
        self.notes, self.doubts = [], []
        self.note, self.doubt = self.notes.append, self.doubts.append
        self.leave_unmoved = self.doubt

    def sound(self, name=OWN_RECORDING):
        return self.facts

    def time(self, seconds, name=OWN_RECORDING, channel=None):
        return seconds + min(max(seconds - 1, 0), 1) * (1 + (channel or 0))

    def name(self, name):
        stem, suffix = posixpath.splitext(name)
        return f"{stem}.wav" if suffix in (".mp3", ".mp4") else name


def document_of(path, content=None, hints=NO_HINTS):
    """Write a file, and read it with the first reader of timed formats that takes it."""
    path = Path(path)
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    for module in timed.READERS.get(path.name.lower()) or timed.READERS[path.suffix.lower()]:
        if document := importlib.import_module(f"{timed.__name__}.{module}").read(path, hints):
            return document
    return None


def spans_of(document, recording=None):
    """List each turn's speaker, start and end, in order of time."""
    turns = sorted(document.turns(recording or Recording()), key=lambda turn: turn.start)
    return [(turn.speaker, round(turn.start, 6), round(turn.end, 6)) for turn in turns]


def copy_of(document, recording=None):
    document.write(stream := io.BytesIO(), recording or Recording())
    return stream.getvalue()


def short_grid(tiers, end=5):
    """Write a TextGrid in the short form, from each tier's intervals by its name."""
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", 0, end, "<exists>", len(tiers)]
    for name, intervals in tiers.items():
        lines += ['"IntervalTier"', f'"{name}"', 0, end, len(intervals)]
        lines += [each for start, stop, label in intervals for each in (start, stop, f'"{label}"')]
    return "".join(f"{line}\n" for line in lines)


def binary_grid(times):
    """Write a TextGrid in the binary form, with a label in UTF-16 that needs a pair of surrogates."""
    a, b, c = (times[key] for key in "abc")
    wide = struct.pack(">HH", 0xFFFF, 3) + "so\U0001f600".encode("utf-16-be")
    anna = b"\x0cIntervalTier\0\4anna" + struct.pack(">ddidd", 0, c, 1, a, b) + wide
    ben = b"\x0cIntervalTier\0\3ben" + struct.pack(">ddidd", 0, c, 1, b, c) + b"\0\2on"
    bell = b"\x08TextTier\0\4bell" + struct.pack(">ddid", 0, c, 1, b) + b"\0\0"
    return b"ooBinaryFile\x08TextGrid" + struct.pack(">dd?i", 0, c, True, 3) + anna + ben + bell


def eaf(tiers, header="", slots=("{ams}", "{bms}", "{cms}")):
    """Write an ELAN file, from each tier's annotations by its attributes.

    An annotation is two slots' numbers and a text, or the id of its parent and a text. Ids count from a0.
    """
    order = "".join(
        f'<TIME_SLOT TIME_SLOT_ID="t{n}"' + (f' TIME_VALUE="{time}"/>\n' if time else "/>\n")
        for n, time in enumerate(slots)
    )
    body, count = "", 0
    for attributes, annotations in tiers.items():
        body += f"<TIER {attributes}>\n"
        for *place, text in annotations:
            tag = "ALIGNABLE_ANNOTATION" if place[1:] else "REF_ANNOTATION"
            refs = 'TIME_SLOT_REF1="t{}" TIME_SLOT_REF2="t{}"' if place[1:] else 'ANNOTATION_REF="{}"'
            body += f'<ANNOTATION><{tag} ANNOTATION_ID="a{count}" {refs.format(*place)}>'
            body += f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE></{tag}></ANNOTATION>\n"
            count += 1
        body += "</TIER>\n"
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<!-- Zoë: TIME_VALUE="1500" -->\n<ANNOTATION_DOCUMENT>\n'
        f'<HEADER TIME_UNITS="milliseconds">{header}</HEADER>\n<TIME_ORDER>\n{order}</TIME_ORDER>\n'
        f"{body}</ANNOTATION_DOCUMENT>\n"
    )


def _json(value):
    """Write JSON in which a text such as "={a}" is that time as a number."""
    return re.sub(r'"=(\{\w+\})"', r"\1", json.dumps(value, indent=1))


def _pair(start, end, first, second, text="text", speaker="speaker", quote="="):
    """Make Anna's and Ben's objects, with times whose keys are `start` and `end`."""
    return [
        {start: quote + first[0], end: quote + first[1], text: "so", speaker: "anna"},
        {start: quote + second[0], end: quote + second[1], text: "on", speaker: "ben"},
    ]


_SECONDS, _MILLISECONDS = (("{a}", "{b}"), ("{b}", "{c}")), (("{ams}", "{bms}"), ("{bms}", "{cms}"))
_CHAT = "@UTF8\n@Begin\n@Participants:\tanna Child,\n\tben Father\n@Media:\tx, audio\n{}@End\n"
_RTTM = "SPEAKER take 2 1 {} {} <NA> <NA> {} <NA> <NA>\n"

WITH_SPEAKERS = {
    "x.cha": _CHAT.format(
        "*anna:\t&=laughs so\n\t[!] . \x15{ams}_{bms}\x15\n%com:\t1500_3000\n"
        "*ben:\ton .\n%wor:\ton \x15{bms}_{cms}\x15 .\n"
    ),
    "old.cha": _CHAT.format(
        '*anna:\tso . \x15%snd:"x"_{ams}_{bms}\x15\n*ben:\ton .\n%snd:\t"x" {bms} {cms}\n'
    ),
    "x.eaf": eaf(
        {
            'TIER_ID="anna"': [(0, 1, "so")],
            'TIER_ID="ben"': [(1, 2, "on")],
            'TIER_ID="mood" PARENT_REF="ben"': [("a1", "glad")],
        }
    ),
    "x.trs": '<?xml version="1.0"?>\n<!DOCTYPE Trans SYSTEM "trans-14.dtd">\n<Trans audio_filename="x">'
    '<Speakers><Speaker id="s1" name="anna"/><Speaker id="s2" name="ben"/></Speakers>\n'
    '<Section startTime="0" endTime="{c}"><Turn speaker="s1" startTime="{a}" endTime="{b}">\n'
    '<Sync time="{a}"/>\nso\n</Turn><Turn speaker="s2" startTime="{b}" endTime=\'{c}\'>'
    '<Event desc="i"/>on</Turn></Section></Trans>\n',
    "short.TextGrid": short_grid({"anna": [("{a}", "{b}", "so")], "ben": [("{b}", "{c}", "on")]}, "{c}"),
    "chronological.TextGrid": '"Praat chronological TextGrid text file"\n0 {c}   ! Time domain.\n'
    '3   ! Number of tiers.\n"IntervalTier" "anna" 0 {c}\n"IntervalTier" "ben" 0 {c}\n'
    '"TextTier" "bell" 0 {c}\n'
    '\n! anna 2 3:\n1 {a} {b}\n  "so"\n3 {b}\n  "3 "" 3"\n2 {b} {c}\n  "on"\n',
    "mfa.json": _json(
        {
            "start": 0,
            "end": "={c}",
            "tiers": {
                "anna - words": {"type": "interval", "entries": [["={a}", "={b}", "so"]]},
                "anna - phones": {"type": "interval", "entries": [["={a}", "={b}", "s"]]},
                "ben - words": {"type": "interval", "entries": [["={b}", "={c}", "on"]]},
            },
        }
    ),
    "mfa.csv": 'Begin,End,Label,Type,Speaker\n{a},{b},"s,",phones,anna\n{a},{b},so,words,anna\n'
    "{b},{c},on,words,ben\n",
    "praat.Table": "tmin\ttier\ttext\ttmax\n0\tanna\t?\t{a}\n{a}\tanna\tso\t{b}\n{b}\tben\ton\t{c}\n",
    "x.stm": ";; x A 9 1 2\nx 1 inter_segment_gap 0 {a}\nx 1 anna {a} {b} <o,f0,female> so\n"
    "x 1 ben {b} {c} on\n",
    "zoom.vtt": "WEBVTT\n\nNOTE 00:01.500\n\n1\n{avtt}\t-->\t{bvtt} align:start\nanna: so\n\n"
    "2\n{bvtt} --> {cvtt}\nben: <{bvtt}><i>on</i>\n",
    "teams.vtt": "WEBVTT\n\n{avtt} --> {bvtt}\n<v.loud anna>so</v>\n\n{bvtt} --> {cvtt}\n<v ben>on</v>\n",
    "lax.srt": "1\n{asrt}-->{bsrt}\n[anna]: so\n2\n{bsrt} -> {csrt}\n[ben]: {\\an8}on\n",
    "x.ass": "[Script Info]\nTitle: 0:00:01.50\n[Events]\nFormat: Layer, Start, End, Style, Name, Text\n"
    "Dialogue: 0,{aass},{bass},Default,anna,{\\i1}so\\N\nComment: 0,{aass},{cass},Default,eve,no\n"
    "Dialogue: 0,{bass},{cass},Default,ben,on\n",
    "x.ttml": '<tt xmlns:ttm="m"><head><ttm:agent xml:id="v1"><ttm:name>anna</ttm:name></ttm:agent></head>\n'
    '<body><div begin="{a}s"><p end="{dms}ms" ttm:agent="v1">so<br/></p></div>\n'
    '<p begin="00:{bvtt}" dur="{e}s" ttm:agent="ben"><span>on</span></p></body></tt>\n',
    "named.txt": "{a}\t{b}\tanna: so\n{b}\t{c}\tben: on\n",
    "whisperx.aud": "{a}\t{b}\t[[anna]]so\n{b}\t{c}\t[[ben]]on\n",
    "ranges.txt": "A talk\n\n[{avtt} - {bvtt}] anna: so\n[{bvtt} - {cvtt}] ben: on\n",
    "whisperx.json": _json(
        {
            "segments": [
                pair | {"seek": 0, "avg_logprob": -0.2, "tokens": [3, 4], "words": [{"word": "2"}]}
                for pair in _pair("start", "end", *_SECONDS)
            ],
            "word_segments": [{"word": "so", "start": "={a}", "end": "={b}", "score": 0.9}],
        }
    ),
    "assemblyai.json": _json(
        {"text": "so on", "audio_duration": "={c}", "utterances": _pair("start", "end", *_MILLISECONDS)}
    ),
    "deepgram.json": _json(
        {
            "metadata": {"duration": "={c}", "channels": 1, "created": "2020-01-01T10:00:00Z"},
            "results": {
                "channels": [{"alternatives": [{"words": _pair("start", "end", *_SECONDS, "word")}]}]
            },
        }
    ),
    "aws.json": _json(
        {"results": {"items": _pair("start_time", "end_time", *_SECONDS, "content", "speaker_label", "")}}
    ),
    "azure.json": _json(
        {"phrases": _pair("offsetInTicks", "durationInTicks", ("{ahtk}", "{dhtk}"), ("{bhtk}", "{ehtk}"))}
    ),
}
WITH_NO_WORDS = {
    "x.rttm": "SPKR-INFO x 1 <NA> <NA> <NA> unknown anna <NA>\nLEXEME x 1 {a} {d} so lex anna <NA>\n"
    + _RTTM.format("{a}", "{d}", "anna")
    + _RTTM.format("{a}", "{d}", "SPEECH")
    + _RTTM.format("{b}", "{e}", "ben"),
    "speaker.TextGrid": short_grid({"speaker": [("{a}", "{b}", "anna"), ("{b}", "{c}", "ben")]}, "{c}"),
}
WITH_ONLY_WORDS = {
    "x.wrd": "{an} {bn} so\n{bn} {cn} on\n",
    "timit.TXT": "0 {cn} so on\n",
    "milliseconds.txt": "{ams} {bms} so\n{bms} {cms} on\n",
    "htk.lab": "0 {ahtk} sil\n{ahtk} {bhtk} so\n{bhtk} {chtk} on\n///\n0 {chtk} soon\n",
    "scored.rec": "{ahtk} {bhtk} s -71.5 so\n{bhtk} {bhtk} ou -3.5\n{bhtk} {chtk} o -60.25 on\n",
    "xwaves.lab": "signal x\nnfields 1\n#\n {a} 121 pau\n {b} 121 so\n {c} 121 on; aa n\n",
    "audacity.txt": "{a}\t{b}\tso on\n\\\t1.5\t3000.0\n{b}\t{b}\t\n",
    "x.sbv": "0:{avtt},0:{bvtt}\nso\n\n0:{bvtt},0:{cvtt}\non\n",
    "rolling.vtt": "WEBVTT\n\n{avtt} --> {bvtt}\n \nso\n\n{bvtt} --> {cvtt}\nso\n<{bvtt}><c>on</c>\n",
    "x.lrc": "[ti:A song]\n[length: {clrc}]\n[{blrc}]<{blrc}>on\n[{alrc}]so\n",
    "printed.txt": "[{avtt} --> {bvtt}]  so\n[{bvtt} --> {cvtt}]  on\n",
    "inline.txt": "so [00:{bvtt}] on\n",
    "cpp.json": _json(
        {
            "model": {"audio": {"ctx": 1500}},
            "transcription": [
                {
                    "timestamps": {"from": "{asrt}", "to": "{csrt}"},
                    "offsets": {"from": "={ams}", "to": "={cms}"},
                    "text": " so on",
                }
            ],
        }
    ),
    "vosk.json": _json([{"result": [{"conf": 1.0, "end": "={b}", "start": "={a}", "word": "so on"}]}]),
    "pipeline.json": _json({"text": "so on", "chunks": [{"timestamp": ["={a}", None], "text": "so on"}]}),
}
WITH_ONLY_TIMES = {
    "x.ctm": "x A * * <ALT_BEGIN>\nx A {a} {d} 12 0.5\n",
    "x.uem": "x 1 {a} {c}\n",
    "segments": "x-1 x {a} {b}\nx-2 x {b} -1\n",
    "reco2dur": "x {c}\n",
    "x.PHN": "0 {an} h#\n{an} {bn} sh\n",
    "x.mlf": '#!MLF!#\n"*/x.lab"\n0 {ahtk} sil\n{ahtk} {bhtk} so\n.\n"*/y.lab"\non\n.\n',
    "x.its": '<ITS><Recording startTime="PT0.00S" endTime="PT{c}S" startClockTime="2020-01-01T10:00:00Z">\n'
    '<Segment spkr="CHN" startTime="PT{a}S" endTime="PT{b}S" startUtt1="PT{a}S"/>\n'
    '<Segment spkr="TVN" startTime="PT{b}S" endTime="PT{c}S"/></Recording></ITS>\n',
}
CALLS = {"call.txt": "# x.sph\n\n{a} {b} A: (( so ))\n\n{b} {c} B: on [noise]\n"}
SAMPLES = WITH_SPEAKERS | WITH_NO_WORDS | WITH_ONLY_WORDS | WITH_ONLY_TIMES | CALLS
