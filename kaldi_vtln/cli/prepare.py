"""`prepare`."""

from kaldi_vtln.cli.input_kinds import imported
from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.errors import VtlnError

_CORPORA = ("an4", "speechocean762")


def prepare(parser: Parser) -> None:
    """Write an4 or speechocean762 as the data directories <data-root>/train and test. It needs lhotse.

    e.g.: kaldi-vtln prepare an4 corpora/an4 data
    """
    parser.positional("corpus", str)
    parser.positionals("corpus-dir", "data-root")
    args = parser.parse()
    if args.corpus not in _CORPORA:
        raise VtlnError(f"the corpus is {' or '.join(_CORPORA)}, not {args.corpus!r}")
    parts = imported(f"lhotse.recipes:prepare_{args.corpus}")(args.corpus_dir)
    imported("lhotse.export:export_parts")(parts, args.data_root)
