"""`apply`: a new data directory of normalised features."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import Array, affine
from kaldi_vtln.atomic import new_files
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.export import plain_warps
from kaldi_vtln.estimation.fft_search import windowed_frames
from kaldi_vtln.estimation.pipeline import Moments, cmvn_stats, fake_cmvn_stats
from kaldi_vtln.estimation.speech import Utterance
from kaldi_vtln.kaldi.datadir import read_data_dir
from kaldi_vtln.kaldi.text import read_table, write_table
from kaldi_vtln.kaldi.writers import staged_archive
from kaldi_vtln.progress import log, progress
from kaldi_vtln.warping import lpc
from kaldi_vtln.warping.spectra import Extractor
from kaldi_vtln.workflows.corpus import Corpus
from kaldi_vtln.workflows.inputs import APPLIED_MARKER, attach_audio, data_dir_corpus, made_by_apply
from kaldi_vtln.workflows.labelling import Labelling
from kaldi_vtln.workflows.new_data_dir import copy_tables, replaceable_files
from kaldi_vtln.workflows.sources import FrontEndSource, LabelSource
from kaldi_vtln.workflows.stored import StoredTransforms

SPECTRA = ("stored", "fft", "lpc")
WARP_FRAMES = ("all", "vowels", "none")

# For a speaker: what makes each utterance's new features, and their CMVN moments from their true ones.
_Maker = tuple[Callable[[Utterance], Array], Callable[[Moments], Moments]]


def _by_matrix(stored: StoredTransforms, corpus: Corpus, speaker: str) -> _Maker:
    """`apply-cmvn` on the new directory gives what `apply-cmvn | transform-feats` gave on the old one.

    The new features keep a natural level: the speaker's mean spectrum, warped. That level goes in the CMVN
    statistics. Their true mean differs from it by the transform's offset, which CMVN would otherwise remove.
    """
    pipeline, moments = stored.pipeline, corpus.moments(speaker)
    level = np.zeros(corpus.dim)
    if pipeline.norm_means:
        warp = np.mean(
            [stored.warp(key) for key in (corpus.spk2utt[speaker] if stored.per_utt else [speaker])]
        )
        level = plain_warps(stored.front_end, stored.options, np.array(warp)) @ moments.mean
    scale, fixed = pipeline.scale(moments), ~stored.front_end.spectral

    @lru_cache(1)
    def restoring(key: str) -> Array:
        matrix = stored.matrix(key) / scale[:, None]
        matrix[:, -1] += level
        return matrix.astype(np.float32)

    def make(utterance: Utterance) -> Array:
        matrix = restoring(utterance.key if stored.per_utt else speaker)
        feats = affine(matrix, pipeline.normalise(utterance.feats, moments))
        feats[:, fixed] = utterance.feats[:, fixed]
        return feats

    def for_cmvn(true: Moments) -> Moments:
        return Moments(
            level if pipeline.norm_means else true.mean, (moments if pipeline.norm_vars else true).variance
        )

    return make, for_cmvn


def _from_audio(
    stored: StoredTransforms, extractor: Extractor, speaker: str, spectrum: str, which: str
) -> _Maker:
    """Through the warped filterbank: the FFT's spectrum as in Kaldi, or the formant paper's LPC spectrum."""
    points = lpc.SPECTRUM_POINTS if spectrum == "lpc" else extractor.fft_size // 2
    order, own = (
        lpc.default_order(extractor.front_end.sample_rate_hz),
        extractor.front_end.dim - extractor.front_end.pitch_dims,
    )

    @lru_cache(2)
    def filterbank(warp: float) -> Array:
        return extractor.filterbanks(
            np.array([warp]), function=stored.options.warp_function, num_points=points
        )

    def make(utterance: Utterance) -> Array:
        feats, warp = utterance.feats.copy(), stored.warp(utterance.key if stored.per_utt else speaker)
        warps = np.full(len(feats), warp if which == "all" else 1.0)
        if which == "vowels" and utterance.labels and utterance.labels.vowels is not None:
            warps[utterance.labels.rows[utterance.labels.vowels >= 0]] = warp
        for rows, frames, energies in windowed_frames(extractor, utterance):
            power = lpc.lpc_power(frames, order) if spectrum == "lpc" else extractor.fft_power(frames)
            for each in set(warps[rows].tolist()):
                here = warps[rows] == each
                feats[rows][here, :own] = extractor.features(power[here], energies[here], filterbank(each))[
                    0, :, :own
                ]
        return feats

    return make, lambda true: true


def _check_front_end(source: FrontEndSource, stored: StoredTransforms) -> None:
    if not (source.mfcc_config or source.fbank_config):
        return
    front_end = replace(source.read().front_end, pitch_dims=stored.front_end.pitch_dims)
    if differences := front_end.differences(stored.front_end):
        raise VtlnError(
            f"{source.path} is not the front end that {stored.path} was estimated for "
            f"({'; '.join(differences)}); run `estimate` on these features"
        )


def apply(
    data_path: Path,
    out_dir: Path,
    new_dir: Path,
    *,
    spectrum: str | None = None,
    warp_frames: str = "all",
    labels: LabelSource | None = None,
    front_end: FrontEndSource | None = None,
    compress: bool = False,
) -> None:
    """`spectrum` is "stored" for the matrices, or "fft" or "lpc" to start again from the audio."""
    data = read_data_dir(data_path)
    if made_by_apply(data_path):
        raise VtlnError(
            f"{data_path} is already warped: `kaldi-vtln apply` made it; use the original directory"
        )
    if new_dir.resolve() in (data_path.resolve(), out_dir.resolve()):
        raise VtlnError(f"{new_dir} is an input, and inputs are never written to; name a new directory")
    if any((new_dir / name).exists() for name in ("spk2warp", "utt2warp")):
        raise VtlnError(
            f"{new_dir} has a spk2warp or utt2warp, which steps/make_mfcc.sh would apply; name another"
        )
    owned = replaceable_files(new_dir, data)
    with ExitStack() as stack:
        stored = StoredTransforms(out_dir, stack)
        spectrum = spectrum or ("fft" if stored.options.method == "fft" else "stored")
        _check_front_end((front_end or FrontEndSource()).of_data_dir(data_path), stored)
        corpus = data_dir_corpus(data, stack)
        corpus.read_voiced = None
        corpus.fit_front_end(stored.front_end, f"the front end recorded in {out_dir}", pitch_dims=0)
        if spectrum == "stored" and warp_frames != "all":
            raise VtlnError(f"--warp-frames={warp_frames} needs --spectrum=lpc or fft")
        if spectrum != "stored":
            if stored.framing is None:
                raise VtlnError(
                    f"{out_dir} was not estimated with a Kaldi feature config, so audio cannot be used"
                )
            attach_audio(corpus, data_path, Extractor(stored.front_end, stored.framing))
        if warp_frames == "vowels":
            if not (labels and labels.ali_dir):
                raise VtlnError("--warp-frames=vowels needs --ali-dir and --lang")
            labelling = Labelling(labels, stack, reread=False)
            labelling.mark_vowels()
            labelling.attach(corpus)
        with new_files(new_dir, owned=owned, marker="feats.scp", claim=APPLIED_MARKER) as stage:
            with (
                staged_archive(stage, "feats", final_dir=new_dir, compress=compress) as write_feats,
                staged_archive(stage, "cmvn", final_dir=new_dir) as write_stats,
            ):
                for speaker, keys in progress(data.spk2utt.items(), total=len(data.spk2utt), what="applying"):
                    if corpus.extractor:
                        make, for_cmvn = _from_audio(stored, corpus.extractor, speaker, spectrum, warp_frames)
                    else:
                        make, for_cmvn = _by_matrix(stored, corpus, speaker)
                    stats = np.zeros((2, corpus.dim + 1))
                    for utterance in corpus.utterances(keys):
                        feats = make(utterance)
                        write_feats(utterance.key, feats)
                        stats += cmvn_stats(feats)
                    if count := stats[0, -1]:
                        fake = fake_cmvn_stats(corpus.dim)
                        true = Moments.from_stats(stats)
                        write_stats(speaker, for_cmvn(true).stats(count) if corpus.normalised_means else fake)
            corpus.settle()
            stack.close()
            write_table(stage / "feats.scp", read_table(stage / "feats.scp"))  # by utterance, not by speaker
            copy_tables(data, stage, corpus.tally.used)
            record = {"data": str(data_path), "transforms": str(out_dir), "spectrum": spectrum}
            (stage / APPLIED_MARKER).write_text(json.dumps(record) + "\n")
    log.info("wrote %s, with %s", new_dir, corpus.tally)
