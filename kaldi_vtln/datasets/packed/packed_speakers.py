"""Finding who speaks in the rows of shards: by their columns, by tables beside them, or by a rule."""

from collections.abc import Iterator

from kaldi_vtln.datasets.packed.packed_rows import PackedRows
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.by_path import by_folder, by_pattern, named
from kaldi_vtln.formats.annotations.by_table import claims_among
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.listing import Listing
from kaldi_vtln.formats.annotations.merging import Claim, merged
from kaldi_vtln.formats.annotations.rules import AUTO, FOLDER, by_named_table, names_of_tables
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.progress import log

_WORDS = {FOLDER: "the folders", "regex": "the pattern", "file": "the rows", "channel": "the channels"}


def _by_channel(rows: PackedRows, turns: list[SpeakerTurn]) -> Iterator[SpeakerTurn]:
    """Split each turn, whose speaker is its row, into one for each channel that it is in."""
    for turn in turns:
        if not (facts := rows.facts(turn.file)) or facts.channels == 1:
            yield turn
            continue
        for number in range(facts.channels) if turn.channel is None else [turn.channel]:
            yield turn._replace(speaker=f"{turn.speaker}-ch{number + 1}", channel=number)


def _by_path(rows: PackedRows, turns: list[SpeakerTurn], kind: str, argument: str) -> list[SpeakerTurn]:
    """Follow the rule `folder` or `regex` in the sounds' own paths, or else in the rows' whole names."""
    own = [turn._replace(file=rows.own_name(turn.file)) for turn in turns]
    if kind == FOLDER:
        found = by_folder(rows.root, own if any("/" in turn.file for turn in own) else turns, argument)
    else:
        try:
            found = by_pattern(rows.root, own, argument)
        except VtlnError:
            found = by_pattern(rows.root, turns, argument)
    return [turn._replace(speaker=each.speaker) for turn, each in zip(turns, found, strict=True)]


def _with_words_of(turns: list[SpeakerTurn], own: list[SpeakerTurn]) -> list[SpeakerTurn]:
    """Give each whole row that a table has left with no text the one that its `own` turn has."""
    texts = {turn.file: turn.text for turn in own if turn.is_whole and turn.text}
    return [
        turn if turn.text or not turn.is_whole else turn._replace(text=texts.get(turn.file)) for turn in turns
    ]


def _completed(rows: PackedRows, turns: list[SpeakerTurn], own: list[SpeakerTurn]) -> list[SpeakerTurn]:
    """Make each row that has no speaker in `turns` a speaker of its own, with a warning."""
    known = {turn.file for turn in turns}
    if not (unnamed := [turn for turn in own if turn.file not in known]):
        return turns
    log.warning(
        "%d rows name no speaker, such as %s, so each is taken for one; a speaker's rows together give a "
        "surer warp, so name their column with `columns=NAME:speaker`, or give `speakers` a rule or a table",
        len(unnamed),
        rows.root / unnamed[0].file,
    )
    return named(turns + unnamed, lambda turn: turn.speaker)


def speakers_of_rows(
    rows: PackedRows, claims: list[Claim], listing: Listing, rule: str, hints: Hints, account: Account
) -> tuple[list[SpeakerTurn], str]:
    """Find the turns of some rows by `rule`, a value of `--speakers`, and account for the other files.

    `claims` has the turns that the shards themselves give, with or without speakers. Returns the turns, and
    the rule that would find the same speakers again.
    """
    own = [turn for claim in claims for turn in claim.turns]
    kind, _, argument = rule.partition(":")
    if rule != AUTO and not (kind in _WORDS and (kind in (FOLDER, "regex") or not argument)):
        account.source = rule.removeprefix("table:")
        turns, rule = by_named_table(listing, rule, hints, account)
        return _with_words_of(turns, own), rule
    spoken = (claim._replace(turns=[turn for turn in claim.turns if turn.speaker]) for claim in claims)
    claims = [claim for claim in spoken if claim.turns]
    beside = claims_among(listing, listing.others, hints, account, are_followed=rule == AUTO and not claims)
    for claim in beside if claims or rule != AUTO else ():
        account.note(claim.path, "its speakers are not used, as they come from elsewhere")
    if rule == AUTO:
        account.source = names_of_tables(claims or beside) or _WORDS["file"]
        turns = merged(claims, account) if claims else _with_words_of(merged(beside, account), own)
        return _completed(rows, turns, own), rule
    account.source = _WORDS[kind]
    if kind in (FOLDER, "regex"):
        return _by_path(rows, own, kind, argument), rule
    turns = named(own, lambda _: "")
    return list(_by_channel(rows, turns)) if kind == "channel" else turns, rule
