"""Making one list of turns from the documents that say who speaks, which may repeat or dispute each other."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.roles import (
    is_code,
    is_diarised,
    is_label,
    is_local,
    is_role,
    with_own_codes,
    with_own_names,
)
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

MOST_TURNS = 100_000  # of one recording
# The share of a recording's speech on which two tables may disagree, since their turns differ a little at the
# edges. Chosen by hand; no measurement is recorded.
_MOST_DISPUTED = 0.1


class Claim(NamedTuple):
    """The turns that one document gives, with the paths of their sound files."""

    path: Path
    turns: list[SpeakerTurn]
    is_sidecar: bool = False  # as in `Document`

    @property
    def names(self) -> set[str]:
        """The speakers of its turns."""
        return {turn.speaker for turn in self.turns}


def merged(claims: Sequence[Claim], account: Account) -> list[SpeakerTurn]:
    """Merge the turns of several documents, and part the people who share a role's name.

    It is an error if two documents give the same speech to different people.
    """
    wholes: dict[str, SpeakerTurn] = {}  # most files have one row, or the same one in several tables
    intricate: dict[str, list[Claim]] = {}
    for turn in (turn for claim in claims for turn in claim.turns):
        if not turn.is_whole or wholes.setdefault(turn.file, turn).speaker != turn.speaker:
            intricate.setdefault(turn.file, [])
    for claim in claims if intricate else ():
        by_file = defaultdict(list)
        for turn in claim.turns:
            if turn.file in intricate:
                by_file[turn.file].append(turn)
        for file, turns in by_file.items():
            intricate[file].append(claim._replace(turns=turns))
            wholes.pop(file, None)
    parts, followed = [], {}
    for file, own in intricate.items():
        turns, followed[file] = _reconciled(file, own, account)
        if len(turns) == 1 and turns[0].is_whole:
            wholes[file] = turns[0]
        else:
            parts += turns
    from_sidecars = {file for file, claim in followed.items() if claim.is_sidecar}
    from_chat = {file for file in from_sidecars if followed[file].path.suffix.lower() == ".cha"}
    renamed, roles, doubtful = with_own_names(parts, from_sidecars, from_chat)
    if roles:
        first = followed[next(turn.file for turn in parts if turn.speaker == roles[0])]
        account.note(
            first.path, f"another person in each recording, here and elsewhere: {', '.join(roles[:8])}"
        )
    if doubtful:
        taken = "another person in each" if doubtful[0] in roles else "one person in all"
        account.doubt(
            followed[next(turn.file for turn in parts if turn.speaker == doubtful[0])].path,
            f"a label in several recordings, such as {doubtful[0]}, is taken for {taken}; "
            "if that is wrong, give each person a name of their own",
        )
    return _with_roles_parted(list(wholes.values()), claims, account) + renamed


def _with_roles_parted(
    wholes: list[SpeakerTurn], claims: Sequence[Claim], account: Account
) -> list[SpeakerTurn]:
    """Part the whole files that share a role's code, and warn of all that share a role.

    They may be one person's clips, or many people's recordings. A code such as CHI comes from a scheme for
    many families, while a word such as "male" often names one of a corpus's two voices.
    """
    counts = Counter(turn.speaker for turn in wholes)
    shared = sorted(
        name for name, count in counts.items() if count > 1 and (is_role(name) or is_diarised(name))
    )
    codes = set(filter(is_code, shared))
    for names, taken in ((sorted(codes), "other people's"), (sorted(set(shared) - codes), "one person's")):
        if names:
            account.doubt(
                next(claim.path for claim in claims if names[0] in claim.names),
                f"the whole files of a role, such as {names[0]}, are taken for {taken}; if they are not, "
                "give `speakers=folder` or `speakers=file`, or a better column with `columns=NAME:speaker`",
            )
    return with_own_codes(wholes, codes) if codes else wholes


def _checked(file: str, claim: Claim, account: Account) -> Claim:
    """Drop the repeats among one document's turns in a recording, and any row that has lost its times."""
    turns = list({turn[:5]: turn for turn in claim.turns}.values())
    if len(turns) > MOST_TURNS:
        raise VtlnError(f"{claim.path} has over {MOST_TURNS} turns in {file}, which is the limit; split it")
    wholes = [turn.speaker for turn in turns if turn.is_whole]
    if wholes and any(turn.start for turn in turns):
        account.doubt(claim.path, f"rows with no times are left out where others have them, such as {file}")
        turns = [turn for turn in turns if not turn.is_whole]
    elif len(wholes) > 1:
        raise VtlnError(
            f"{claim.path} gives {file} to both {wholes[0]} and {wholes[1]}, with no times; "
            "if it has columns of times, name them as in `columns=NAME:start,NAME:end`"
        )
    return claim._replace(turns=turns)


def _rank(claim: Claim) -> tuple[bool, ...]:
    """Order claims: turns before whole files, people before roles before labels, words first."""
    names = claim.names
    has_words = any(turn.text for turn in claim.turns)
    return claim.turns[0].is_whole, all(map(is_label, names)), all(map(is_local, names)), not has_words


def _reconciled(file: str, claims: list[Claim], account: Account) -> tuple[list[SpeakerTurn], Claim]:
    """Merge one recording's turns from each document that has any, and give the one that ranks first.

    What two say alike is kept once. If they call the speakers by different names, the first is followed.
    """
    first, *others = sorted((_checked(file, claim, account) for claim in claims), key=_rank)
    kept, sources = first.turns, [first.path] * len(first.turns)
    for claim in others:
        new, pairs, dispute = _compared(kept, sources, claim)
        ours, theirs = {turn.speaker for turn in kept}, claim.names
        is_one_to_one = _matched_share(pairs) >= 1 - _MOST_DISPUTED
        is_renaming = len(ours) > 1 and ours.isdisjoint(theirs) and is_one_to_one
        if not dispute:
            kept, sources = kept + new, sources + [claim.path] * len(new)
        elif not (all(map(is_local, ours)) or all(map(is_local, theirs)) or is_renaming) or (
            claim.turns[0].is_whole and kept[0].is_whole
        ):
            raise VtlnError(f"{dispute}; name the one to follow with `speakers=FILE`")
        elif claim.turns[0].is_whole and len(ours) == 1 and all(map(is_local, ours)):
            account.note(first.path, "its one speaker is the one to whom a table gives the whole recording")
            named = [turn._replace(speaker=claim.turns[0].speaker) for turn in kept]
            kept, first = claim.turns if all(map(is_label, ours)) else named, claim
        elif is_one_to_one and not claim.turns[0].is_whole:
            account.note(
                claim.path, f"it repeats another file's turns under other names, such as {first.path}"
            )
        else:
            account.doubt(
                claim.path,
                f"its speakers are passed over where another file has different ones, such as {first.path}; "
                "to follow this one, give `speakers=FILE`",
            )
    return kept, first


def _matched_share(pairs: Counter[tuple[str, str]]) -> float:
    """Pair off the names of two documents, and give the share of their common time that the pairs explain."""
    matched, ours, theirs = 0.0, set(), set()
    for (one, other), shared in pairs.most_common():
        if one not in ours and other not in theirs:
            matched += shared
            ours.add(one)
            theirs.add(other)
    return matched / (pairs.total() or 1)


def _compared(
    kept: list[SpeakerTurn], sources: list[Path], claim: Claim
) -> tuple[list[SpeakerTurn], Counter[tuple[str, str]], str]:
    """Compare a claim with the turns that are `kept`, each of which has its document in `sources`.

    Two turns lie in the same place if they share over half of the shorter.

    Returns:
        The claim's turns that lie where no kept one does; how often each kept name meets each of the claim's;
        and a sentence that names a dispute, if too many turns in one place have different speakers.
    """
    starts, ends, channels = np.array([(each.start, min(each.end, 1e9), _index(each)) for each in kept]).T
    speakers = np.array([each.speaker for each in kept])
    new, disputed, total, example = [], 0.0, 0.0, ""
    pairs = Counter[tuple[str, str]]()
    for turn in claim.turns:
        end = min(turn.end, 1e9)
        overlaps = np.minimum(ends, end) - np.maximum(starts, turn.start)
        meets = overlaps > np.minimum(ends - starts, end - turn.start) / 2
        meets &= (channels == _index(turn)) | (channels < 0) | (turn.channel is None)
        rivals = np.flatnonzero(meets & (speakers != turn.speaker))
        total += end - turn.start
        if not meets.any():
            new.append(turn)
            continue
        pairs[kept[int(np.where(meets, overlaps, -1).argmax())].speaker, turn.speaker] += 1
        if len(rivals) == meets.sum() or (len(rivals) and turn.is_whole):
            disputed += end - turn.start
            other = f"{sources[rivals[0]]} and {claim.path} disagree on who speaks in {turn.file}"
            example = example or f"{other}: {speakers[rivals[0]]} or {turn.speaker}"
    return new, pairs, example if disputed > _MOST_DISPUTED * total else ""


def _index(turn: SpeakerTurn) -> int:
    """Give a turn's channel as a number, with -1 for all channels."""
    return -1 if turn.channel is None else turn.channel
