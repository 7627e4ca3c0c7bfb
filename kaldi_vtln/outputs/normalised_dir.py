"""`apply`: a new data directory of normalised features."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_vtln.api.output_dir import OutputDir
from kaldi_vtln.corpus.corpus import Corpus
from kaldi_vtln.corpus.source import FeatureConfig, Scope
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.options import option
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.inputs.alignments import open_alignments
from kaldi_vtln.inputs.config_options import FrontEndOptions, LabelOptions
from kaldi_vtln.inputs.finding_config import saved_configs
from kaldi_vtln.inputs.from_data_dir import config_of, data_dir_source, has_normalised_features
from kaldi_vtln.kaldi.archive_marks import MARK_FILE
from kaldi_vtln.kaldi.data_dir import DataDir, read_data_dir, write_data_dir
from kaldi_vtln.kaldi.tables import ArchiveTable
from kaldi_vtln.outputs.copied_tables import copy_tables, replaceable_files
from kaldi_vtln.outputs.new_features import by_matrix, from_audio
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
    norm_means: bool | None = option(
        None,
        "whether the system that gets these features removes each speaker's mean; if not, they keep their "
        "level (default: as in the estimate, unless cmvn.scp is fake)",
        type=bool,
    )


def _check_front_end(given: FrontEndOptions, data: DataDir, stored: OutputDir) -> None:
    """The recipe's own configs are no evidence here: the transforms record which one was used."""
    if given.given or saved_configs(data.path):
        config, theirs = config_of(data, given), stored.settings.warping.front_end
        if differences := replace(config.front_end, pitch_dims=theirs.pitch_dims).differences(theirs):
            raise VtlnError(
                f"{config.name} is not the front end that {stored.path} was estimated for "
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
    stored = OutputDir(out_dir)
    data = read_data_dir(data_path, needs_speakers=not stored.settings.per_utt)
    if has_normalised_features(data_path):
        raise VtlnError(f"{data_path} has features that are already warped; use the original directory")
    if new_dir.resolve() in (data_path.resolve(), out_dir.resolve()):
        raise VtlnError(f"{new_dir} is an input, and inputs are never written to; name a new directory")
    if any((new_dir / name).exists() for name in ("spk2warp", "utt2warp")):
        raise VtlnError(
            f"{new_dir} has a spk2warp or utt2warp, which steps/make_mfcc.sh would apply; name another"
        )
    owned = replaceable_files(new_dir, data)
    settings, which = stored.settings, options.warp_frames
    spectrum = options.spectrum or ("fft" if settings.options.form.from_audio else "stored")
    config = FeatureConfig(
        settings.warping.front_end, f"the front end recorded in {out_dir}", settings.framing
    )
    _check_front_end(front_end, data, stored)
    if spectrum == "stored" and which != "all":
        raise VtlnError(f"--warp-frames={which} needs --spectrum=lpc or fft")
    if spectrum != "stored" and settings.framing is None:
        raise VtlnError(f"{out_dir} was not estimated with a Kaldi feature config, so audio cannot be used")
    if spectrum != "stored" and (settings.options.form.full or settings.options.form.shift_basis):
        log.warning("--spectrum=%s applies only the warp of --method=%s", spectrum, settings.options.method)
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
        centres = source.normalised_means if options.norm_means is None else options.norm_means
        all_fake = not (source.normalised_means or centres)
        fake = np.isin(np.arange(corpus.dim), source.fake_dims) | all_fake
        with writing as new:
            for speaker, keys in progress(data.spk2utt.items(), total=len(data.spk2utt), what="applying"):
                if spectrum == "stored":
                    make, for_cmvn = by_matrix(stored, tables, corpus, speaker, centres)
                else:
                    make, for_cmvn = from_audio(stored, speaker, spectrum, which)
                stats = np.zeros((2, corpus.dim + 1))
                for utterance in corpus.utterances(keys):
                    feats = make(utterance)
                    new.write_feats(utterance.key, feats)
                    stats += cmvn_stats(feats)
                if count := stats[0, -1]:
                    moments = Moments(*np.where(fake, [[0], [1]], for_cmvn(Moments.from_stats(stats))))
                    new.stats[speaker] = moments.stats(1 if all_fake else count)
            corpus.settle()
            stack.close()
            copy_tables(data, new, corpus.tally.used)
            new.normalised_by = {"data": str(data_path), "transforms": str(out_dir), "spectrum": spectrum}
    log.info("wrote %s, with %s", new_dir, corpus.tally)
