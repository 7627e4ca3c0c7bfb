"""VTLN on lhotse's cuts. docs/lhotse.md is its manual."""

try:
    import lhotse  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"cuts need lhotse, torch and urllib3 ({error}); in kaldi-vtln's source, run: pip install '.[lhotse]'"
    ) from error

from kaldi_vtln.lhotse.export import export_data_dir
from kaldi_vtln.lhotse.recipes import prepare_an4, prepare_speechocean762

__all__ = ["export_data_dir", "prepare_an4", "prepare_speechocean762"]
