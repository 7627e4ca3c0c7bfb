#!/usr/bin/env bash
# AN4 from the corpus to word error rates, with and without VTLN. See ../../README.md.
# The files sourced below read the settings.
# shellcheck disable=SC2034
set -euo pipefail

stage=0
stop_stage=99
nj=2
corpus=
corpus_url=https://github.com/cmusphinx/an4/archive/b567d132f43304e70a2b2eca6077f22255311812.tar.gz
prepare_with=shell
leaves=300
gaussians=1500

# "<name> <training set> <test set>"
conditions=("men_to_women male female" "matched train test")

cd "$(dirname "$0")"
# shellcheck source=egs/an4/s5/cmd.sh
. ./cmd.sh
# shellcheck source=egs/common/stages.sh
. local/common/stages.sh
# shellcheck source=egs/common/experiment.sh
. local/common/experiment.sh
# shellcheck source=egs/common/results.sh
. local/common/results.sh
# shellcheck source=egs/an4/s5/local/more_experiments.sh
. local/more_experiments.sh
read_options "$@"

select_sets() {
  step select_male local/common/select_speakers.sh spk2gender 'value == "m"' data/male data/train
  step select_female local/common/select_speakers.sh spk2gender 'value == "f"' data/female \
    data/train data/test
}

stage 0 prepare_corpus an4
stage 1 select_sets
stage 2 make_features train test male female
stage 3 each_condition baseline
stage 4 each_condition kaldi_lvtln
stage 5 each_condition lda_and_sat_without_vtln
stage 6 each_condition vtln
stage 7 each_condition lda_and_sat_with_vtln
stage 8 each_condition methods_with_first_pass
stage 9 each_condition methods_with_reference
stage 10 each_condition stock_scripts
stage 11 each_condition cross_front_ends
stage 12 write_results common_tables more_tables
