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
compare=false
leaves=300
gaussians=1500
chain_leaves=300

# "<name> <training set> <test set>"
conditions=("men_to_women male female" "matched train test")

cd "$(dirname "$0")"
# shellcheck source=egs/an4/s5/cmd.sh
. ./cmd.sh
# shellcheck source=egs/common/stages.sh
. local/common/stages.sh
# shellcheck source=egs/common/experiment.sh
. local/common/experiment.sh
# shellcheck source=egs/common/chain.sh
. local/common/chain.sh
# shellcheck source=egs/common/results.sh
. local/common/results.sh
# shellcheck source=egs/an4/s5/local/more_experiments.sh
. local/more_experiments.sh
read_options "$@"

chain_systems="plain after" seeds=1
if $compare; then chain_systems="plain after before audio" seeds="1 2"; fi
about="
O and OH sound alike and are equally likely in this language model, so rounding decides between them.
The matched test set has moved by more than a point with --nj alone: read nothing into that much."

select_sets() {
  step select_male local/common/select_speakers.sh spk2gender 'value == "m"' data/male data/train
  step select_female local/common/select_speakers.sh spk2gender 'value == "f"' data/female \
    data/train data/test
}

stage 0 prepare_corpus an4
stage 1 select_sets
stage 2 make_features train test male female
stage 3 each_condition baseline
stage 4 each_condition model_as_target
stage 5 each_condition vtln
stage 6 each_condition sat
stage 7 each_condition chain
comparison 8 each_condition kaldi_lvtln
comparison 9 each_condition sat_with_and_without_vtln
comparison 10 each_condition methods_with_first_pass
comparison 11 each_condition methods_with_reference
comparison 12 first_condition online_decoding
comparison 13 first_condition stock_scripts
comparison 14 first_condition cross_front_ends
stage 15 write_results gmm_tables chain_tables more_tables
