"""`apply`."""

from kaldi_vtln.cli.input_kinds import imported, kind_of
from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.inputs.config_options import FrontEndOptions, LabelOptions
from kaldi_vtln.outputs.normalised_dir import ApplyOptions


def apply(parser: Parser) -> None:
    """Write a complete data directory of normalised features, on which Kaldi's scripts run unchanged.

    With --audio, write warped audio: a folder from a folder or a file, or a data directory from one.

    e.g.: kaldi-vtln apply data/test exp/vtln_test data/test_vtln
          kaldi-vtln apply --audio recordings warps normalised
    """
    parser.positionals("data-dir", "out-dir", "new-data-dir")
    parser.options_of(ApplyOptions, "what is written")
    parser.options_of(
        FrontEndOptions,
        "to check a data directory's front end",
        only=("mfcc_config", "fbank_config", "plp_config"),
    )
    parser.options_of(LabelOptions, "for --warp-frames=vowels")
    args = parser.parse()
    paths, options = (args.data_dir, args.out_dir, args.new_data_dir), parser.read(ApplyOptions)
    if not options.audio:
        imported(kind_of(args.data_dir).apply)(
            *paths, options, parser.read(FrontEndOptions), parser.read(LabelOptions)
        )
    elif kind_of(args.data_dir).has_audio:
        if options.spectrum or options.compress or options.warp_frames != ApplyOptions.warp_frames:
            raise VtlnError("--spectrum, --warp-frames and --compress are for features, so not for --audio")
        imported("outputs.warped_audio:write_warped_audio")(*paths, options.num_threads)
    else:
        raise VtlnError(
            "--audio does not take cuts; kaldi_vtln.lhotse.warp_audio warps theirs as it is loaded"
        )
