"""`apply`."""

from kaldi_vtln.cli.input_kinds import imported, kind_of
from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.inputs.config_options import FrontEndOptions, LabelOptions
from kaldi_vtln.outputs.normalised_dir import ApplyOptions


def apply(parser: Parser) -> None:
    """Write a complete data directory of normalised features, on which Kaldi's scripts run unchanged.

    e.g.: kaldi-vtln apply data/test exp/vtln_test data/test_vtln
    """
    parser.positionals("data-dir", "out-dir", "new-data-dir")
    parser.options_of(ApplyOptions, "the new features")
    parser.options_of(
        FrontEndOptions,
        "to check a data directory's front end",
        only=("mfcc_config", "fbank_config", "plp_config"),
    )
    parser.options_of(LabelOptions, "for --warp-frames=vowels")
    args = parser.parse()
    options = parser.read(ApplyOptions), parser.read(FrontEndOptions), parser.read(LabelOptions)
    imported(kind_of(args.data_dir).apply)(args.data_dir, args.out_dir, args.new_data_dir, *options)
