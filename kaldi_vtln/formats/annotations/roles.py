"""Speakers' names that stand for another person in each recording, such as CHI and SPEAKER_00."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Container, Iterable

from kaldi_vtln.formats.annotations.listing import stem_of
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

# Diarisers and transcribers count the speakers afresh in each recording.
_PREFIX = r"(?:speaker|spkr?|sp|s|talker|voice|person|channel|ch|cluster|sprecher|locuteur|hablante)?[ _-]?#?"
_LABEL = re.compile(rf"{_PREFIX}(?:\d{{1,2}}|[a-z])|speaker|unknown|<na>", re.IGNORECASE)
# With three digits or more, such a label may as well number the people of a corpus.
_COUNTED = re.compile(rf"{_PREFIX}([0-9]{{1,9}})", re.IGNORECASE)
_ROLE_WORDS = """child target.child key.child other.child kid baby infant mother mom mum father dad parent
    caregiver sibling brother sister grandmother grandfather adult (?:fe)?male.adult adult.(?:fe)?male
    interviewer interviewee investigator participant subject experimenter examiner clinician therapist teacher
    student doctor nurse patient agent caller callee customer client operator host guest moderator male female
    man woman boy girl other chi mot fat inv par respondent researcher tutor pupil toddler mommy daddy kchi
    och fem (?-i:Kind) mutter vater enfant mère père niño niña madre padre"""
# No word is spelled as these are: a diariser's labels, and the main codes of CHAT, classifiers and ACLEW.
_NUMBERED = re.compile(r"(?i:(?:speaker|spkr?|talker)[ _-]?(?:[0-9]+|[a-z]))|S[0-9]{1,2}")
_SURE_CODE = re.compile(r"K?CHI|OCH|MOT|FAT|FEM|MAL|INV|PAR|[FMU][ACU][0-9]{1,2}")
# The other usual codes of those schemes and of LENA, which are in capitals.
_OTHER_CODES = """SIS BRO SIB GRA GRM GRF GMO GFA AUN UNC COU FRI ADU EXP OBS TEA STU VIS NUR DOC BAB CAR
    UNK OTH CHN CXN FAN MAN CHF CXF FAF MAF [FMU]I(?=\\d) EE(?=\\d)"""
_CODES = "|".join([_SURE_CODE.pattern, *_OTHER_CODES.split()])
_ROLE = re.compile(rf"(?:(?i:{'|'.join(_ROLE_WORDS.split())})|{_CODES})[ _-]?\d?")


def is_label(name: str) -> bool:
    """Tell whether a name only counts the speakers, as SPEAKER_00 and A do."""
    return bool(_LABEL.fullmatch(name))


def is_long_label(name: str) -> bool:
    """Tell whether a name is a label with three digits or more, such as SPEAKER_000 and spk001."""
    return bool(_COUNTED.fullmatch(name)) and not is_label(name)


def is_role(name: str) -> bool:
    """Tell whether a name is a part that anyone may play, as CHI and interviewer are."""
    return bool(_ROLE.fullmatch(name))


def is_code(name: str) -> bool:
    """Tell whether a name is a role's code in one of the schemes of annotation, as CHI and FA1 are."""
    return is_role(name) and bool(re.fullmatch(r"[A-Z]{2,3}\d?|KCHI", name))


def is_person(label: str) -> bool:
    """Tell whether a label is one that diarisers and transcribers give to a person, such as CHI or spk2."""
    return bool(_NUMBERED.fullmatch(label)) or is_role(label)


def is_no_word(label: str) -> bool:
    """Tell whether a label stands for a person and cannot be a word that is said, as "mother" can."""
    return bool(_NUMBERED.fullmatch(label) or _SURE_CODE.fullmatch(label))


def are_codes(labels: Collection[str]) -> bool:
    """Tell whether some different labels can only be speakers.

    They are numbered speakers, or several codes, or the first two or more capital letters.
    """
    if len(labels) < 2:
        return any(map(_NUMBERED.fullmatch, labels))
    return sorted(labels) == list("ABCDEFGH"[: len(labels)]) or all(map(is_no_word, labels))


def is_diarised(name: str) -> bool:
    """Tell whether a name is the first that pyannote, and so WhisperX, gives in every recording."""
    return bool(re.fullmatch("SPEAKER_00+", name))


def is_local(name: str) -> bool:
    """Tell whether a name may stand for another person in each recording."""
    return is_label(name) or is_role(name)


def _counts_afresh(turns: Iterable[SpeakerTurn]) -> bool:
    """Tell whether a table's labels start again in each recording, and so do not number a corpus's people.

    They do if some recording has several, and either it has all that there are, or one of them is in every
    recording or is pyannote's first.
    """
    labels = defaultdict(set)
    for turn in turns:
        labels[turn.file].add(turn.speaker)
    if (most := max(map(len, labels.values()), default=0)) < 2:
        return False
    every = set().union(*labels.values())
    return most == len(every) or bool(every.intersection(*labels.values())) or any(map(is_diarised, every))


def _long_labels_restart(turns: Iterable[SpeakerTurn], from_sidecars: Container[str]) -> tuple[bool, bool]:
    """Tell whether long labels count each recording's speakers afresh, and whether that answer is doubtful.

    They do if the numbers run on from 0 or 1 in most recordings. That is sure if they do so in all, and the
    opposite is sure if most recordings have neither number.
    """
    numbers = defaultdict(set)
    for turn in turns:
        if match := _COUNTED.fullmatch(turn.speaker):
            numbers[turn.file].add(int(match[1]))
    low = [own for own in numbers.values() if min(own) <= 1]
    runs = sum(max(own) - min(own) + 1 == len(own) for own in low)
    if all(len(own) == 1 for own in numbers.values()):  # these may be the recordings of one person each
        is_one_label = len(set().union(*numbers.values())) == 1 and bool(low)
        return is_one_label and all(file in from_sidecars for file in numbers), 2 * len(low) > len(numbers)
    return 2 * runs > len(numbers), runs < len(numbers) < 2 * len(low)


def with_own_names(
    turns: list[SpeakerTurn], from_sidecars: Container[str], from_chat: Container[str]
) -> tuple[list[SpeakerTurn], list[str], list[str]]:
    """Put the recording's name before each role or label that is in several recordings, and list those.

    The last list has the labels for which it is doubtful whether they are other people in each recording.

    Args:
        turns: Parts of recordings.
        from_sidecars: The recordings whose turns are in a format that names speakers afresh in each.
        from_chat: Those of them in which every name is a role's code.
    """
    recordings: dict[str, set[str]] = defaultdict(set)
    for turn in turns:
        recordings[turn.speaker].add(turn.file)
    shared = {name for name, own in recordings.items() if len(own) > 1}
    labels, roles = set(filter(is_label, recordings)), set(filter(is_role, shared))
    afresh = _counts_afresh(t for t in turns if t.speaker in labels and t.file not in from_sidecars)
    long = set(filter(is_long_label, shared))
    restart, is_doubtful = _long_labels_restart(turns, from_sidecars) if long else (False, False)
    roles |= long if restart else set()

    def is_another(turn: SpeakerTurn) -> bool:
        is_counted = turn.speaker in labels and (afresh or turn.file in from_sidecars)
        return turn.speaker in shared and (is_counted or turn.speaker in roles or turn.file in from_chat)

    renamed = [
        turn._replace(speaker=f"{stem_of(turn.file)}-{turn.speaker}") if is_another(turn) else turn
        for turn in turns
    ]
    return (
        renamed,
        sorted({turn.speaker for turn in turns if is_another(turn)}),
        sorted(long if is_doubtful else ()),
    )


def with_own_codes(wholes: list[SpeakerTurn], codes: Container[str]) -> list[SpeakerTurn]:
    """Put the recording's name before each of these `codes`, in turns that are whole files.

    If a code's files lie in several folders, those are taken for the families, and their names are used.
    """
    folders = defaultdict(set)
    for turn in (turn for turn in wholes if turn.speaker in codes):
        folders[turn.speaker].add(posixpath.dirname(turn.file))

    def place(turn: SpeakerTurn) -> str:
        folder = posixpath.dirname(turn.file)
        return folder if folder and len(folders[turn.speaker]) > 1 else stem_of(turn.file)

    return [t._replace(speaker=f"{place(t)}-{t.speaker}") if t.speaker in codes else t for t in wholes]
