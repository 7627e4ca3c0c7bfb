"""`apply` on recordings: a data directory of normalised features, where none were stored."""

import shutil
from contextlib import ExitStack
from pathlib import Path

from kaldi_vtln.datasets.audio.computed_features import computed_contents, extractor_of
from kaldi_vtln.datasets.audio.warped_audio import open_inputs
from kaldi_vtln.datasets.data_dir.copied_tables import copy_tables, replaceable_files
from kaldi_vtln.datasets.data_dir.normalised_dir import (
    ApplyOptions,
    check_config,
    recorded_config,
    spectrum_of,
    write_features,
)
from kaldi_vtln.datasets.folder.folder_recordings import FolderRecordings
from kaldi_vtln.datasets.folder.folder_tables import add_speakers, add_text
from kaldi_vtln.datasets.request import FrontEndOptions, LabelOptions
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.archive_marks import MARK_FILE
from kaldi_vtln.formats.kaldi.data_dir import ids_in_speaker_order, write_data_dir
from kaldi_vtln.formats.kaldi.feature_conf import feature_conf_text
from kaldi_vtln.progress import log


def apply_to_audio(
    path: Path,
    out_dir: Path,
    new_dir: Path,
    options: ApplyOptions,
    front_end: FrontEndOptions,
    labels: LabelOptions,
) -> None:
    """Write a data directory of normalised features for the recordings at `path`.

    `out_dir` has their transforms. The features are computed as they were for the estimate, unless
    `front_end` names a config, and their config is saved with them in `new_dir`.
    """
    stored, recordings = open_inputs(path, out_dir, new_dir, options)
    owned = replaceable_files(new_dir, recordings.data)
    config = front_end.read() if front_end.given else recorded_config(stored)
    if not options.warp_only:
        check_config(config, stored)
    extractor, with_audio = extractor_of(config), spectrum_of(stored, options, labels) != "stored"
    with write_data_dir(new_dir, owned=owned, claim=MARK_FILE, compress=options.compress) as new:
        with ExitStack() as stack:
            contents = computed_contents(
                recordings, extractor, stack, with_audio=with_audio, num_workers=options.num_threads
            )
            ids = ids_in_speaker_order(contents.spk2utt) if isinstance(recordings, FolderRecordings) else {}
            tally = write_features(new, contents, config, stored, options, labels, ids)
        if isinstance(recordings, FolderRecordings):
            ids = {key: name for key, name in ids.items() if key in tally.used}
            add_speakers(new, recordings, ids)
            try:
                add_text(new, recordings, ids)
            except VtlnError as error:
                log.warning("leaving out `text`: %s", error)
        else:
            copy_tables(recordings.data, new, tally.used)
        shutil.rmtree(new.stage / "conf", ignore_errors=True)
        (new.stage / "conf").mkdir()
        (new.stage / f"conf/{extractor.front_end.kind}.conf").write_text(feature_conf_text(extractor))
    log.info("wrote %s, with %s", new_dir, tally)
