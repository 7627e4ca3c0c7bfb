"""Does a network gain if each of speechocean762's children gets the warp that it is surest of?

It needs the `hf` extra. The rule has nothing to tune and uses no transcripts, so all the speakers are fresh.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from common import table
from recognisers import NETWORKS, Row, children

import kaldi_vtln
from kaldi_vtln.evaluation.word_errors import count_errors, tokens_of
from kaldi_vtln.searches.network_confidence import WARPS, Network


def rules(network: Network, rows: list[Row]) -> Iterator[list[object]]:
    results = []
    for row in rows:
        samples = soundfile.read(row.file, dtype="float32")[0]
        found = [
            network(kaldi_vtln.warp_audio(samples, 16000, warp, audio_method="resample")) for warp in WARPS
        ]
        results.append(
            [(count_errors(tokens_of(row.text), tokens_of(text)), own.sum(), len(own)) for text, own in found]
        )
    errors, scores, counts = np.moveaxis(np.array(results, float), 2, 0)
    speakers = np.unique([row.speaker for row in rows], return_inverse=True)[1]
    same, words = speakers[:, None] == speakers, sum(len(tokens_of(row.text)) for row in rows)
    choices = {f"{warp} for all": np.full(len(rows), place) for place, warp in enumerate(WARPS)}
    choices["the surest for each speaker"] = ((same @ scores - 1e-9) / (same @ counts + 1e-12)).argmax(1)
    choices["the surest for each utterance"] = ((scores - 1e-9) / (counts + 1e-12)).argmax(1)
    for name, chosen in choices.items():
        after = errors[np.arange(len(rows)), chosen]
        saved = np.bincount(speakers, errors[:, 0] - after)
        yield [
            name,
            *(
                100 * each / words
                for each in (after.sum(), saved.sum(), saved.std(ddof=1) * len(saved) ** 0.5)
            ),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speechocean762", type=Path, help="the unpacked corpus")
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--each", type=int, default=4, help="utterances of each speaker")
    args = parser.parse_args()
    rows = children(args.speechocean762, args.each)
    for name in args.networks:
        network = Network(NETWORKS[name][0].removeprefix("hf:"), NETWORKS[name][1])
        table(
            f"{name}, {len(rows)} utterances",
            ["warp", "%WER", "gain", "standard error"],
            rules(network, rows),
        )


if __name__ == "__main__":
    main()
