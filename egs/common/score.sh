#!/usr/bin/env bash
# Kaldi's scoring, which its decoders call as local/score.sh, on the grid in conf/score.conf.
exec steps/scoring/score_kaldi_wer.sh --config conf/score.conf --stats false "$@"
