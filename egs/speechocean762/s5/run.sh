#!/usr/bin/env bash
# speechocean762 from the corpus to word error rates, adults to children. See ../../README.md.
# The files sourced below read the settings.
# shellcheck disable=SC2034
set -euo pipefail

stage=0
stop_stage=99
nj=2
corpus=
corpus_url=https://github.com/jimbozhang/speechocean762/archive/613968e3b0b789fc33936fb5eba1973176ba7d11.tar.gz
prepare_with=shell
compare=false
leaves=600
gaussians=5000
chain_leaves=500

# "<name> <training set> <test set>"
conditions=("adults_to_children adults children")

cd "$(dirname "$0")"
# shellcheck source=egs/speechocean762/s5/cmd.sh
. ./cmd.sh
# shellcheck source=egs/common/stages.sh
. local/common/stages.sh
# shellcheck source=egs/common/experiment.sh
. local/common/experiment.sh
# shellcheck source=egs/common/chain.sh
. local/common/chain.sh
# shellcheck source=egs/common/results.sh
. local/common/results.sh
# shellcheck source=egs/speechocean762/s5/local/more_experiments.sh
. local/more_experiments.sh
read_options "$@"

chain_systems="plain after" seeds=1
about="
The language model contains the test prompts, and the searches are narrow (conf/*decode.conf): compare
these figures only with each other. Thin lattices hurt decode_lvtln.sh, which only rescores them."

select_sets() {
  step select_adults local/common/select_speakers.sh spk2age 'value >= 18' data/adults data/train
  step select_children local/common/select_speakers.sh spk2age 'value <= 12' data/children data/test
}

stage 0 prepare_corpus speechocean762
stage 1 select_sets
stage 2 make_features adults children
stage 3 each_condition baseline
stage 4 each_condition model_as_target
stage 5 each_condition vtln
stage 6 each_condition sat
stage 7 each_condition chain
stage 8 each_condition fmllr_and_childlike
stage 9 each_condition childlike_and_normalised
stage 10 each_condition winner_again
comparison 11 each_condition kaldi_lvtln
comparison 12 each_condition sat_with_and_without_vtln
stage 13 write_results gmm_tables chain_tables more_tables
