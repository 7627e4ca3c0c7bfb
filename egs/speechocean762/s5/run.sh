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
leaves=600
gaussians=5000

# "<name> <training set> <test set>"
conditions=("adults_to_children adults children")

cd "$(dirname "$0")"
# shellcheck source=egs/speechocean762/s5/cmd.sh
. ./cmd.sh
# shellcheck source=egs/common/stages.sh
. local/common/stages.sh
# shellcheck source=egs/common/experiment.sh
. local/common/experiment.sh
# shellcheck source=egs/common/results.sh
. local/common/results.sh
read_options "$@"

select_sets() {
  step select_adults local/common/select_speakers.sh spk2age 'value >= 18' data/adults data/train
  step select_children local/common/select_speakers.sh spk2age 'value <= 12' data/children data/test
}

stage 0 prepare_corpus speechocean762
stage 1 select_sets
stage 2 make_features adults children
stage 3 each_condition baseline
stage 4 each_condition kaldi_lvtln
stage 5 each_condition lda_and_sat_without_vtln
stage 6 each_condition vtln
stage 7 each_condition lda_and_sat_with_vtln
stage 8 each_condition methods_with_first_pass
stage 9 each_condition methods_with_reference
stage 10 write_results common_tables
