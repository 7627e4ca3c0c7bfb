"""`apply`: a new data directory of normalised features."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.api.output_dir import OutputDir
from kaldi_vtln.api.results import Result, band_of
from kaldi_vtln.arrays import Array, affine
from kaldi_vtln.corpus.corpus import Corpus
from kaldi_vtln.corpus.source import FeatureConfig, Scope
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.options import option
from kaldi_vtln.families.warp_functions import warped_edges_mel
from kaldi_vtln.features import lpc
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.front_end import Band
from kaldi_vtln.features.pipeline import Moments, cmvn_stats, fake_cmvn_stats
from kaldi_vtln.features.utterances import Utterance
from kaldi_vtln.inputs.alignments import open_alignments
from kaldi_vtln.inputs.config_options import FrontEndOptions, LabelOptions
from kaldi_vtln.inputs.from_data_dir import data_dir_source, has_normalised_features
from kaldi_vtln.kaldi.archive_marks import MARK_FILE
from kaldi_vtln.kaldi.data_dir import read_data_dir, write_data_dir
from kaldi_vtln.kaldi.tables import ArchiveTable, Table
from kaldi_vtln.outputs.copied_tables import copy_tables, replaceable_files
from kaldi_vtln.progress import log, progress


@dataclass(frozen=True)
class ApplyOptions:
    """How the new features are made."""

    compress: bool = option(False, "compress the features, as steps/make_mfcc.sh does")
    spectrum: str | None = option(
        None,
        "transform the stored features, or warp the audio's FFT or LPC spectrum "
        "(default: fft after --method=fft, else stored)",
        type=str,
        choices=("stored", "fft", "lpc"),
    )
    warp_frames: str = option("all", "from audio: which frames to warp", choices=("all", "vowels", "none"))


# For a speaker: what makes each utterance's new features, and their CMVN moments from their true ones.
_Maker = tuple[Callable[[Utterance], Array], Callable[[Moments], Moments]]


def _by_matrix(
    stored: OutputDir, tables: dict[str, Table[Any]], corpus: Corpus, speaker: str, centres: bool
) -> _Maker:
    """`apply-cmvn` on the new directory gives what `apply-cmvn | transform-feats` gave on the old one.

    The new features keep a natural level: the speaker's mean spectrum, warped. For a system that `centres`
    them, they also get the transform's offset. The CMVN statistics lack that, or CMVN would remove it.
    """
    settings, moments, fixed = stored.settings, corpus.moments(speaker), ~corpus.front_end.spectral
    pipeline, keys = settings.warping.pipeline, corpus.spk2utt[speaker] if settings.per_utt else [speaker]
    scale = pipeline.scale(moments)

    def read(key: str) -> tuple[Array, Array]:
        """Its matrix for features as they are stored, less any mean; and its levels."""
        facts = stored.facts(key)
        arrays = {name: np.asarray(table.get(key)) for name, table in tables.items()}
        matrix = arrays["raw_trans"] * np.append(scale, 1) / scale[:, None]
        return matrix, settings.levels(Result(key, facts, arrays | {"means": moments.mean}))

    matrix, level = np.zeros((corpus.dim, corpus.dim + 1)), np.zeros(corpus.dim)
    for own, own_levels in map(read, keys):
        matrix, level = matrix + own / len(keys), level + own_levels[1] / len(keys)
    gains = np.where(fixed, np.diag(matrix), 1)  # long pauses change what CMVN does to the energy too
    level = np.where(fixed, moments.mean - matrix[:, -1] / gains, level)

    @lru_cache(1)
    def restoring(key: str) -> Array:
        own, own_levels = read(key)
        if pipeline.norm_means:
            own[:, -1] = own[:, -1] + level if centres else own_levels[0]
        return own.astype(np.float32)

    def make(utterance: Utterance) -> Array:
        centred = utterance.feats - moments.mean.astype(np.float32) * pipeline.norm_means
        feats = affine(restoring(utterance.key if settings.per_utt else speaker), centred)
        feats[:, fixed] = utterance.feats[:, fixed]
        return feats

    def for_cmvn(true: Moments) -> Moments:
        if not (centres and pipeline.norm_means):
            return true
        return Moments(level, moments.variance / gains**2 if pipeline.norm_vars else true.variance)

    return make, for_cmvn


def _from_audio(stored: OutputDir, speaker: str, spectrum: str, which: str) -> _Maker:
    """Through the warped filterbank: the FFT's spectrum as in Kaldi, or the formant paper's LPC spectrum."""
    front_end, function = stored.settings.warping.front_end, stored.settings.warping.function
    order, own = lpc.default_order(front_end.sample_rate_hz), front_end.dim - front_end.pitch_dims

    @lru_cache(2)
    def filterbank(extractor: Extractor, warp: float, band: Band | None) -> Array:
        edges = warped_edges_mel(front_end, np.array([warp]), function=function, band=band)
        return extractor.filterbanks(edges, lpc.SPECTRUM_POINTS if spectrum == "lpc" else 0)

    def make(utterance: Utterance) -> Array:
        feats, labels, extractor = utterance.feats.copy(), utterance.labels, utterance.extractor
        facts = stored.facts(utterance.key if stored.settings.per_utt else speaker)
        warp = facts["warp"]
        warps = np.full(len(feats), warp if which == "all" else 1.0)
        if labels.vowels is not None:
            warps[labels.rows[labels.vowels >= 0]] = warp
        for rows, frames, energies in utterance.windowed_frames():
            power = lpc.lpc_power(frames, order) if spectrum == "lpc" else extractor.fft_power(frames)
            for each in set(warps[rows].tolist()):
                here = warps[rows] == each
                new = extractor.features(
                    power[here], energies[here], filterbank(extractor, each, band_of(facts))
                )
                feats[rows][here, :own] = new[0, :, :own]
        return feats

    return make, lambda true: true


def _check_front_end(given: FrontEndOptions, stored: OutputDir) -> None:
    theirs = stored.settings.warping.front_end
    if (given.mfcc_config or given.fbank_config) and (
        differences := replace(given.read().front_end, pitch_dims=theirs.pitch_dims).differences(theirs)
    ):
        raise VtlnError(
            f"{given.path} is not the front end that {stored.path} was estimated for "
            f"({'; '.join(differences)}); run `estimate` on these features"
        )


def apply_to_data_dir(
    data_path: Path,
    out_dir: Path,
    new_dir: Path,
    options: ApplyOptions,
    front_end: FrontEndOptions,
    labels: LabelOptions,
) -> None:
    data = read_data_dir(data_path)
    if has_normalised_features(data_path):
        raise VtlnError(f"{data_path} has features that are already warped; use the original directory")
    if new_dir.resolve() in (data_path.resolve(), out_dir.resolve()):
        raise VtlnError(f"{new_dir} is an input, and inputs are never written to; name a new directory")
    if any((new_dir / name).exists() for name in ("spk2warp", "utt2warp")):
        raise VtlnError(
            f"{new_dir} has a spk2warp or utt2warp, which steps/make_mfcc.sh would apply; name another"
        )
    owned, stored = replaceable_files(new_dir, data), OutputDir(out_dir)
    settings, which = stored.settings, options.warp_frames
    spectrum = options.spectrum or ("fft" if settings.options.form.from_audio else "stored")
    config = FeatureConfig(
        settings.warping.front_end, f"the front end recorded in {out_dir}", settings.framing
    )
    _check_front_end(front_end.of_data_dir(data_path), stored)
    if spectrum == "stored" and which != "all":
        raise VtlnError(f"--warp-frames={which} needs --spectrum=lpc or fft")
    if spectrum != "stored" and settings.framing is None:
        raise VtlnError(f"{out_dir} was not estimated with a Kaldi feature config, so audio cannot be used")
    if which == "vowels" and not labels.ali_dir:
        raise VtlnError("--warp-frames=vowels needs --ali-dir and --lang")
    writing = write_data_dir(new_dir, owned=owned, claim=MARK_FILE, compress=options.compress)
    with ExitStack() as stack:
        source = replace(data_dir_source(data, stack, None if spectrum == "stored" else config), voiced=None)
        vowels = open_alignments(labels, stack, reread=False, vowels=[]) if which == "vowels" else None
        corpus = Corpus(source, config, vowels.narrow(Scope()) if vowels else Scope())
        tables = {
            name: stack.enter_context(ArchiveTable(stored.archive(name), str(out_dir), reread=True))
            for name in ["raw_trans", "levels"][: 1 + settings.has_levels]
        }
        with writing as new:
            for speaker, keys in progress(data.spk2utt.items(), total=len(data.spk2utt), what="applying"):
                if spectrum == "stored":
                    make, for_cmvn = _by_matrix(stored, tables, corpus, speaker, source.normalised_means)
                else:
                    make, for_cmvn = _from_audio(stored, speaker, spectrum, which)
                stats = np.zeros((2, corpus.dim + 1))
                for utterance in corpus.utterances(keys):
                    feats = make(utterance)
                    new.write_feats(utterance.key, feats)
                    stats += cmvn_stats(feats)
                if count := stats[0, -1]:
                    stats = for_cmvn(Moments.from_stats(stats)).stats(count)
                    new.stats[speaker] = stats if source.normalised_means else fake_cmvn_stats(corpus.dim)
            corpus.settle()
            stack.close()
            copy_tables(data, new, corpus.tally.used)
            new.normalised_by = {"data": str(data_path), "transforms": str(out_dir), "spectrum": spectrum}
    log.info("wrote %s, with %s", new_dir, corpus.tally)
