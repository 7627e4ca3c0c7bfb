"""`prepare`."""

from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.workflows.manifests import prepare_corpus


def prepare(parser: Parser) -> None:
    """Write an4 or speechocean762 as the data directories <data-root>/train and test. It needs lhotse.

    e.g.: kaldi-vtln prepare an4 corpora/an4 data
    """
    parser.positional("corpus", str)
    parser.positional("corpus-dir")
    parser.positional("data-root")
    args = parser.parse()
    prepare_corpus(args.corpus, args.corpus_dir, args.data_root)
