"""Commands that start from finished results, or from nothing. Each imports what it needs."""

from pathlib import Path

from kaldi_vtln.cli.parser import Parser


def demo(parser: Parser) -> None:
    """Synthesise speakers with known vocal tract lengths, and print the planted warps beside the found ones.

    e.g.: kaldi-vtln demo vtln-demo
    """
    from kaldi_vtln.workflows.demo import demo as run

    parser.positional("out-dir", count="?", default=Path("vtln-demo"))
    print(run(parser.parse().out_dir))


def apply(parser: Parser) -> None:
    """Write a complete data directory of normalised features, on which Kaldi's scripts run unchanged.

    e.g.: kaldi-vtln apply data/test exp/vtln_test data/test_vtln
    """
    from kaldi_vtln.errors import VtlnError
    from kaldi_vtln.workflows import apply as workflow
    from kaldi_vtln.workflows.inputs import is_cut_manifest
    from kaldi_vtln.workflows.manifests import apply_to_manifest
    from kaldi_vtln.workflows.sources import FrontEndSource, LabelSource

    for name in ("data-dir", "out-dir", "new-data-dir"):
        parser.positional(name)
    parser.option("compress", bool, "compress the features, as steps/make_mfcc.sh does", default=False)
    parser.option(
        "spectrum",
        str,
        "transform the stored features, or warp the audio's FFT or LPC spectrum "
        "(default: fft after --method=fft, else stored)",
        choices=workflow.SPECTRA,
    )
    parser.option(
        "warp-frames", str, "from audio: which frames to warp", default="all", choices=workflow.WARP_FRAMES
    )
    parser.options_of(
        FrontEndSource, "to check a data directory's front end", only=("mfcc_config", "fbank_config")
    )
    parser.options_of(LabelSource, "for --warp-frames=vowels")
    args = parser.parse()
    if is_cut_manifest(args.data_dir):
        if args.spectrum not in (None, "stored") or args.warp_frames != "all":
            raise VtlnError("--spectrum and --warp-frames need the audio of a Kaldi data directory")
        apply_to_manifest(args.data_dir, args.out_dir, args.new_data_dir, compress=args.compress)
        return
    workflow.apply(
        args.data_dir,
        args.out_dir,
        args.new_data_dir,
        spectrum=args.spectrum,
        warp_frames=args.warp_frames,
        labels=parser.read(LabelSource),
        front_end=parser.read(FrontEndSource),
        compress=args.compress,
    )


def install_local(parser: Parser) -> None:
    """Copy the recipe stages into <recipe-dir>/local/vtln/.

    e.g.: kaldi-vtln install-local .
    """
    from kaldi_vtln.workflows.install_local import install_local as run

    parser.positional("recipe-dir", count="?", default=Path())
    parser.option("force", bool, "replace scripts that differ", default=False)
    args = parser.parse()
    run(args.recipe_dir, force=args.force)
