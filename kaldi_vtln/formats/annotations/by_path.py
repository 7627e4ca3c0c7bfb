"""Finding speakers from the sound files alone: by folder, by file, by channel, or by a pattern in the path.

Each `by_` function is a rule of `--speakers`. It takes the corpus's root, turns that have no speakers, and
the text after the rule's colon, and gives the turns with speakers.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.listing import stem_of
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.formats.sound.sound import UnreadableSound
from kaldi_vtln.formats.sound.sound_files import open_sound
from kaldi_vtln.keys import table_key
from kaldi_vtln.progress import log

_Item = TypeVar("_Item")


def unique_keys(items: Sequence[_Item], choices: Callable[[_Item], Sequence[str]]) -> list[str]:
    """Choose a distinct table key for each item, from the possible names that `choices` lists for it.

    An item gets the first of its names that no other item has among its own, or else its last.
    """
    chosen = [table_key(choices(item)[0]) for item in items]
    if len(firsts := set(chosen)) == len(chosen) and not any(
        key != first and key in firsts
        for item, first in zip(items, chosen, strict=True)
        for key in map(table_key, choices(item)[1:])
    ):
        return chosen  # the usual case, in which the other names need not be kept
    counts = Counter(key for item in items for key in set(map(table_key, choices(item))))
    keys = (list(map(table_key, choices(item))) for item in items)
    chosen = [next((key for key in own if counts[key] == 1), own[-1]) for own in keys]
    if len(set(chosen)) < len(chosen):
        twice = Counter(chosen).most_common(1)[0][0]
        raise VtlnError(f"two names become {twice} when white space is written as in a URL; rename one")
    return chosen


def names_of(file: str) -> tuple[str, str, str]:
    """List the names that a file could go by, from the shortest to the surest to be unique.

    They are its stem, its path without the suffix, and its whole path.
    """
    return (stem := stem_of(file)).rpartition("/")[2], stem, file


def named(turns: list[SpeakerTurn], name_of: Callable[[SpeakerTurn], str]) -> list[SpeakerTurn]:
    """Give each turn the speaker that `name_of` names. A file that gets no name is a speaker of its own."""
    names = list(map(name_of, turns))
    given = list(dict.fromkeys(filter(None, names)))
    loose = list(dict.fromkeys(turn.file for turn, name in zip(turns, names, strict=True) if not name))
    keys = unique_keys([(name,) for name in given] + list(map(names_of, loose)), lambda names: names)
    by_name, by_file = dict(zip(given, keys, strict=False)), dict(zip(loose, keys[len(given) :], strict=True))
    speakers = (
        by_name[name] if name else by_file[turn.file] for turn, name in zip(turns, names, strict=True)
    )
    return [
        turn if turn.speaker == speaker else turn._replace(speaker=speaker)
        for turn, speaker in zip(turns, speakers, strict=True)
    ]


def folder_at(file: str, level: int) -> str:
    """Give the name of a file's folder at a level that counts from 1, or "" if it is not that deep."""
    folders = file.split("/")[:-1]
    return folders[level - 1] if level <= len(folders) else ""


def finer_levels(paths: Sequence[Sequence[str]]) -> str:
    """Offer each level of folders that divides some files further than the level above, or give "".

    `paths` are the files' paths in parts. Every such level is named, since the speakers' folders may lie
    below those of a corpus's parts, and above those of its sessions.
    """
    offers, count = [], 1
    for level, names in enumerate(map(set, zip(*(parts[:-1] for parts in paths), strict=False)), 1):
        if len(names) > count:
            offers.append(f"`speakers=folder:{level}` (for {len(names)} such as {min(names)})")
            count = len(names)
    return " or ".join(offers)


def by_folder(root: Path, turns: list[SpeakerTurn], level: str) -> list[SpeakerTurn]:
    """Take the folders at one level, by default the first, for the speakers."""
    if not re.fullmatch(r"([1-9]\d?)?", level):
        raise VtlnError(f"`speakers=folder:{level}` needs a level from 1, as in folder:2")
    depth, paths = int(level or 1), [turn.file.split("/") for turn in turns]
    if level and not any(len(parts) > depth for parts in paths):
        raise VtlnError(f"{root} has no sound files that lie {depth} folders down")
    parents = defaultdict(set)
    for parts in (parts for parts in paths if len(parts) > depth):
        parents[parts[depth - 1]].add("/".join(parts[:depth]))
    if twice := next((sorted(own) for own in parents.values() if len(own) > 1), None):
        log.info("folders of one name, such as %s and %s, are taken for one speaker", *twice[:2])
    if not level and len(parents) == 1 and (finer := finer_levels(paths)):
        top = root / paths[0][0]
        itself = f"{top} itself, or " if len({parts[1] for parts in paths}) > 1 else ""
        log.warning("taking all of %s for one speaker; if it holds several, give %s%s", top, itself, finer)
    return named(turns, lambda turn: folder_at(turn.file, depth))


def by_file(root: Path, turns: list[SpeakerTurn], _: str) -> list[SpeakerTurn]:
    """Take each file for a speaker."""
    return named(turns, lambda _: "")


def by_channel(root: Path, turns: list[SpeakerTurn], _: str) -> list[SpeakerTurn]:
    """Take each channel of each file for a speaker, whose name ends in `-ch1`, `-ch2` and so on.

    A file with one channel is one speaker, with no such ending.
    """

    def channels(turn: SpeakerTurn) -> list[SpeakerTurn]:
        """Split a turn into one for each channel that it is in."""
        try:
            with open_sound(root / turn.file, turn.file) as sound:
                numbers = range(sound.channels) if turn.channel is None else [turn.channel]
        except UnreadableSound:  # this is reported later, when the samples are read
            return [turn]
        own = [turn._replace(speaker=f"{turn.speaker}-ch{number + 1}", channel=number) for number in numbers]
        return own if sound.channels > 1 else [turn]

    return [each for turn in by_file(root, turns, "") for each in channels(turn)]


def by_pattern(root: Path, turns: list[SpeakerTurn], pattern: str) -> list[SpeakerTurn]:
    """Take the first group of a regular expression, searched for in each file's path, for its speaker."""
    try:
        search = re.compile(pattern)
    except re.error as error:
        raise VtlnError(f"the pattern of `speakers` is not a regular expression: {error}") from error
    if not search.groups:
        raise VtlnError("the pattern of `speakers` needs brackets round the speaker, as in regex:^([a-z]+)_")
    found = {turn.file: (match[1] or "") if (match := search.search(turn.file)) else "" for turn in turns}
    if unmatched := [file for file, name in found.items() if not name]:
        if len(unmatched) == len(found):
            raise VtlnError(f"the pattern {pattern} finds no speaker in any path, such as {unmatched[0]}")
        log.warning(
            "the pattern finds no speaker for %d files, such as %s; each is taken for a speaker",
            len(unmatched),
            unmatched[0],
        )
    return named(turns, lambda turn: found[turn.file])
