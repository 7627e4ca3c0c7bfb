"""`warp-audio`."""

import shutil
from pathlib import Path

from kaldi_vtln.audio.blocks import scratch_file
from kaldi_vtln.audio.envelope import DEFAULT_BAND_HZ, AudioWarp, Turn
from kaldi_vtln.audio.sound_files import OTHER_SUFFIXES, READ_SUFFIXES, write_warped
from kaldi_vtln.cli.parser import Parser
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.kaldi.streams import open_output
from kaldi_vtln.kaldi.wav_scp import open_recording


def warp_audio(parser: Parser) -> None:
    """Warp one recording by a given warp, to a WAV file of the same length. It serves as a filter in wav.scp.

    A pipe gets 16-bit samples, as Kaldi needs. A file gets those of the input.

    e.g.: kaldi-vtln warp-audio --warp=0.85 child.mp3 warped.wav
          flac -c -d -s utt1.flac | kaldi-vtln warp-audio --warp=0.85 - - |
    """
    parser.positionals("audio-in", "wav-out", kind=str)
    parser.option("warp", float, "as in spk2warp: below 1 lowers the formants")
    parser.option("low-freq", float, "what lies below this, in Hz, stays", default=DEFAULT_BAND_HZ[0])
    parser.option("high-freq", float, "what lies above this stays", default=DEFAULT_BAND_HZ[1])
    parser.options_of(Options, "the warp", only=("warp_function",))
    args = parser.parse()
    if args.warp is None:
        raise VtlnError("give the warp, as in --warp=0.85")
    if not (args.audio_in and args.wav_out):
        raise VtlnError("a file name is empty; write - for the standard input or output")
    turn = Turn(AudioWarp(args.warp, (args.low_freq, args.high_freq), args.warp_function).checked())
    to_pipe = args.wav_out.strip() == "-" or args.wav_out.strip().startswith("|")
    if not to_pipe and Path(args.wav_out).suffix.lower() in {*READ_SUFFIXES, *OTHER_SUFFIXES} - {
        ".wav",
        ".wave",
    }:
        raise VtlnError(f"the result is a WAV file, so do not call it {args.wav_out}")
    if not to_pipe and Path(args.wav_out).resolve() == Path(args.audio_in).resolve():
        raise VtlnError(f"{args.wav_out} is the input, and inputs are never written to; name a new file")
    with open_recording(args.audio_in) as sound, scratch_file() as whole:  # its header needs its length
        write_warped(sound, [turn], whole, sixteen_bits=to_pipe)
        whole.seek(0)
        with open_output(args.wav_out) as stream:
            shutil.copyfileobj(whole, stream)
