"""What `evaluate` found, in plain words. A `record` is the contents of evaluation.json."""

import os
import shlex
from collections.abc import Callable
from itertools import chain, count
from math import isclose
from pathlib import Path
from typing import Any

from kaldi_vtln.evaluation.gains import CONFIDENCE, TRACTS, Gain
from kaldi_vtln.targets.tuning import Tuning
from kaldi_vtln.warp.warp_functions import WARP_LIMITS

# The share of the errors that would be worth removing. If a gain is not significant but its interval reaches
# beyond this, the verdict says that more speakers could settle it. Chosen by hand.
_WORTH_HAVING = 0.05
# From this percentage of errors, "no gain" may only show a mistake in the input. Chosen by hand.
_HOPELESS = 90


def gains_of(record: dict[str, Any]) -> dict[str, Gain]:
    """Read an evaluation's gains, by group of speakers."""
    return {name: Gain(**gain) for name, gain in record["gains"].items()}


def _group(name: str) -> str:
    """Label a group of speakers, with its range of warps if it is one of `TRACTS`."""
    if name not in TRACTS:
        return name
    low, high = TRACTS[name]
    span = (
        f"below {high:.2f}"
        if not low
        else f"from {low:.2f}"
        if high > WARP_LIMITS[1]
        else f"{low:.2f} to {high:.2f}"
    )
    return f"{name} (warp {span})"


def gain_table(record: dict[str, Any]) -> list[list[str]]:
    """Format an evaluation's gains as rows of cells: the headings, and then each group of speakers."""
    rows = [
        [
            _group(name),
            *(
                str(gain.speakers),
                str(gain.words),
                f"{gain.before:.1f}",
                f"{gain.after:.1f}",
                f"{gain.gain:.1f}",
            ),
            "none" if gain.low is None else f"{gain.low:.1f} to {gain.high:.1f}",
        ]
        for name, gain in gains_of(record).items()
    ]
    headings = "vocal tracts", "speakers", f"{record['scored_by']}s", "% errors", "with VTLN", "gain"
    return [[*headings, f"{CONFIDENCE:.0%} interval"], *rows]


def _warps_the_model(record: dict[str, Any]) -> bool:
    """Tell whether the results are those of warps in the weights of a Vosk model."""
    return "model" in record and record["model"]["is_chosen"]


def _is_models_own_rule(record: dict[str, Any]) -> bool:
    """Tell whether the results are of a tuning that came from a model's files, and not from the trials."""
    return _warps_the_model(record) and record["model"].get("has_own_rule", False)


def source_of_results(record: dict[str, Any]) -> str:
    """Say in a sentence what the table of gains measured, and where its warps came from."""
    route = ""
    if "model" in record:
        route = " with the warps in the model," if _warps_the_model(record) else " on warped audio,"
    if _is_models_own_rule(record):
        return f"Each result is{route} by a rule from the model's own files that owes nothing to this speech."
    return f"Each result is{route} from a tuning that was chosen on other {record['held_out']}."


def how_it_was_scored(record: dict[str, Any]) -> list[str]:
    """Say in sentences how the texts were normalised, and what that and the cap on errors changed."""
    if not (scoring := record.get("scoring")):  # an earlier release did not record it
        return []
    if scoring["normalisation"] == "none":
        said = ["The texts were compared exactly as they are written."]
    else:
        *others, last = scoring["ignored"]
        rules = f", by the rules of {scoring['rules']}" if scoring["rules"] else ""
        guessed = ", which the transcripts seem to be in" if rules and not scoring["language"] else ""
        said = [
            f"Both texts were normalised{rules}{guessed}.",
            f"These do not count: {', '.join(others)}, and {last}.",
            "If they did count (--normalise-text=none), and so did every inserted word, there would be "
            f"{scoring['as_written_before']:.1f}% errors before VTLN.",
        ]
    if scoring["normalisation"] == "full" and not scoring["rules"]:
        cause = (
            f"There are no rules for {scoring['language']}"
            if scoring["language"]
            else "No --language was given"
        )
        said.append(f"{cause}, so a number in digits differs from one in words.")
    whole, before, after = gains_of(record)["all"], scoring["uncapped_before"], scoring["uncapped_after"]
    if not (isclose(before, whole.before) and isclose(after, whole.after)):
        said.append(
            "No utterance counts for more errors than it has words. "
            f"Without that cap, the rates are {before:.1f}%, and {after:.1f}% with VTLN."
        )
    return said


def _model_or_audio(record: dict[str, Any]) -> list[str]:
    """Say whether to warp a Vosk model or its audio, and what the other route gave."""
    model = record["model"]
    in_weights, on_audio = (f"{model[route]['after']:.1f}%" for route in ("in_weights", "on_audio"))
    if not record["helps"]:
        return [f"With the warps in the model it made {in_weights} errors, and on warped audio {on_audio}."]
    if not model["is_chosen"]:
        said = f"Warp the audio, not the model, which made {in_weights} errors with the warps in its weights."
        is_no_worse = model["in_weights"]["after"] <= model["on_audio"]["after"]
        return [said, "That gain was too uneven to be told from chance."] if is_no_worse else [said]
    return [
        f"Warp the model, which then costs no more to run. On warped audio it made {on_audio} errors.",
        "These speakers are alike, so one copy of the model serves them all."
        if model["is_shared"]
        else "These speakers differ, so make a copy with --speaker for each whose warp is not 1.",
    ]


def _in_words(tuning: Tuning, how: str) -> str:
    """Say which speakers a tuning moves, how far, and `how`."""
    sides = [f"below {tuning.known_from:.2f}"] if tuning.known_from > WARP_LIMITS[0] else []
    if tuning.known_to < WARP_LIMITS[1]:
        sides.append(f"above {tuning.known_to:.2f}")
    way = "all the way" if tuning.strength == 1 else f"{tuning.strength:.0%} of the way"
    if tuning.known_from == tuning.known_to:
        return f"Every speaker is moved {way} to a warp of {tuning.centre:.2f}, {how}."
    return (
        f"Speakers with a warp {' or '.join(sides)} are moved {way} to {tuning.centre:.2f}, "
        f"{how}. Any others are left alone."
    )


def verdict(record: dict[str, Any]) -> list[str]:
    """Say whether VTLN helps the recogniser, and with what caveats, in sentences of plain text."""
    gains, said = gains_of(record), []
    whole, tuning = gains["all"], Tuning(**record["best_tuning"])
    if record["helps"]:
        said += [
            f"Verdict: VTLN helps this recogniser. Its errors fall from {whole.before:.1f}% "
            f"to {whole.after:.1f}%, which is {whole.gain / whole.before:.0%} fewer.",
            _in_words(
                tuning,
                "in the weights" if _warps_the_model(record) else f"by --audio-method={tuning.audio_method}",
            ),
        ]
        said += [
            f"But {name} vocal tracts get worse." for name, gain in gains.items() if (gain.high or 0) < 0
        ]
    elif not whole.before:
        said.append("Verdict: no gain. The recogniser makes no errors on this speech, so do nothing.")
    elif whole.gain > 0 and (whole.high or 0) > _WORTH_HAVING * whole.before:
        said.append(
            "Verdict: no gain that can be told from chance, so do nothing. More speakers could settle it."
        )
    else:
        said.append(
            "Verdict: no gain. No warp that was tried makes this recogniser surely better, so do nothing."
        )
    if not record["helps"] and whole.before >= _HOPELESS:
        said.append(
            "But it gets hardly a word right, so this may say nothing about VTLN. "
            "First check that it knows this language, and that the transcripts are those of the audio."
        )
    if "model" in record:
        said += _model_or_audio(record)
    if record["held_out"] != "speakers":
        how = "the interval is over utterances" if _is_models_own_rule(record) else "utterances were held out"
        said.append(f"With so few speakers, {how} instead, so this holds only for these people.")
    return said


def _unused(name: str) -> str:
    """Number a folder's name if it is taken, so that a suggested command replaces none of the user's work."""
    names = chain([name], (f"{name}-{number}" for number in count(2)))
    return next(each for each in names if not os.path.lexists(each))


def next_commands(
    record: dict[str, Any], out_dir: str, new_name: Callable[[str], str] = str
) -> list[list[str]]:
    """Give the commands that put the tuning in `out_dir` to use, each as a list of words.

    If VTLN does not help, they would change nothing, so there are none. `new_name` may change the name of
    each folder that they write. A page leaves those alone, since it can be read anywhere and at any time.
    """
    if not record["helps"]:
        return []
    flags = {"speakers_from": "--speakers", "columns": "--columns", "time_unit": "--time-unit"}
    rule = [f"{flag}={record[key]}" for key, flag in flags.items() if record.get(key)]
    warps_dir = new_name("warps")
    commands = [
        ["kaldi-vtln", "estimate", f"--vtln-dir={out_dir}", *rule, record["data"], warps_dir],
        ["kaldi-vtln", "apply", "--audio", record["data"], warps_dir, new_name("normalised")],
    ]
    if _warps_the_model(record):
        model, warps = record["model"], {name: row["warp"] for name, row in record["speakers"].items()}
        shortest = min(filter(warps.get, warps), key=warps.__getitem__)
        whose = [] if model["is_shared"] else [f"--speaker={shortest}"]
        new_dir = new_name(f"{Path(model['directory']).absolute().name}-warped")
        return [
            commands[0],
            ["kaldi-vtln", "warp-model", f"--vtln-dir={warps_dir}", *whose, model["directory"], new_dir],
        ]
    return commands if record["applies_audio"] else commands[:1]


def terminal_text(record: dict[str, Any], out_dir: str, page: str) -> str:
    """Format what `evaluate` prints: the gains, the verdict and the next step. `page` is report.html."""
    rows = gain_table(record)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in rows]
    lines += [f"{source_of_results(record)} {page} has charts.", *how_it_was_scored(record), ""]
    commands = [f"  {shlex.join(command)}" for command in next_commands(record, out_dir, _unused)]
    advice = (
        "Next, on this speech or any other:"
        if commands
        else "Next, run your recogniser on the speech as it is."
    )
    more = ["Then give those transforms to kaldi_vtln.lhotse.warp_audio."] if len(commands) == 1 else []
    return "\n".join([*lines, *verdict(record), advice, *commands, *more])
