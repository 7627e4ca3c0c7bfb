"""The account of a data directory's files, for `inspect`."""

import os

from kaldi_vtln.datasets.audio.recordings import Recordings
from kaldi_vtln.datasets.data_dir.copied_tables import is_table
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.listing import Listing
from kaldi_vtln.formats.annotations.side_files import documents_among


def account_of_data_dir(recordings: Recordings, hints: Hints) -> Account:
    """Say what each file at the top of a data directory is. Only its own tables say who speaks."""
    data, others = recordings.data, []
    account = Account(str(data.path / "utt2spk") if data.has_speakers else "the utterances")
    for name in sorted(os.listdir(data.path)):
        if name.startswith(".") or (data.path / name).is_dir():
            continue
        if is_table(name) or name.endswith((".scp", ".ark")) or name == "frame_shift":
            account.add_parsed(data.path / name, "one of Kaldi's tables")
        else:
            others.append(name)
    keys = {*recordings.sources, *recordings.segments} if others else ()
    listing = Listing(data.path, sorted(f"{key}.wav" for key in keys), others)
    for name, found in documents_among(listing, others, hints, account):
        if isinstance(found, Document):
            account.add_parsed(found.path, found.description)
        else:
            account.pass_over(data.path / name, str(found))
    return account
