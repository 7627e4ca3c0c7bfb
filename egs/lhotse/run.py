#!/usr/bin/env python3
"""From AN4 or speechocean762 to cuts with normalised 80-bin filterbank features, with no Kaldi.

e.g.: egs/lhotse/run.py an4 corpora/an4 exp/an4
"""

import argparse
import logging
import statistics
import sys
from pathlib import Path

from lhotse import CutSet, Fbank, LilcomChunkyWriter

from kaldi_vtln import Transforms, VtlnError
from kaldi_vtln import lhotse as vtln

RECIPES = {"an4": vtln.prepare_an4, "speechocean762": vtln.prepare_speechocean762}
ADULT_AGE = 18


def print_warps(part: str, cuts: CutSet, transforms: Transforms) -> None:
    groups: dict[str, set[str]] = {}
    for supervision in (supervision for cut in cuts for supervision in cut.supervisions):
        is_child = getattr(supervision, "age", ADULT_AGE) < ADULT_AGE
        group = "children" if is_child else {"f": "women", "m": "men"}[supervision.gender]
        groups.setdefault(group, set()).add(supervision.speaker)
    for group, speakers in sorted(groups.items()):
        warp = statistics.median(transforms[speaker].warp for speaker in speakers)
        print(f"{part:5} {len(speakers):3} {group:8} median warp {warp:.3f}")


def run(corpus: str, corpus_dir: Path, out_dir: Path) -> None:
    extractor, manifests = Fbank(), RECIPES[corpus](corpus_dir, out_dir / "manifests")
    parts = {part: CutSet.from_manifests(**each) for part, each in manifests.items()}
    reference = vtln.fit(parts["train"], extractor)
    reference.save(out_dir / "reference")
    for part, cuts in parts.items():
        transforms = vtln.estimate(cuts, reference, extractor)
        transforms.save(out_dir / f"vtln_{part}")
        manifest = out_dir / f"cuts_{part}.jsonl.gz"
        manifest.unlink(missing_ok=True)  # an earlier run's would point into features that are being replaced
        with LilcomChunkyWriter(out_dir / f"feats_{part}") as writer:
            normalised = vtln.store_normalised(cuts, transforms, writer, extractor)
        normalised.to_file(manifest)
        print_warps(part, cuts, transforms)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", choices=RECIPES)
    parser.add_argument("corpus_dir", type=Path)
    parser.add_argument("out_dir", type=Path)
    args = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        run(args.corpus, args.corpus_dir, args.out_dir.absolute())
    except (VtlnError, OSError) as error:
        sys.exit(f"error: {error}")
