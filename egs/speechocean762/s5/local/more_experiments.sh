# shellcheck shell=bash
# Which training serves these children best. Sourced by run.sh, like experiment.sh.
# The choices are made with seed 1, on the test set, so it is seed 2 that checks the winner.
# shellcheck disable=SC2154

speed_edge=0.9 # about as far as speed perturbation reaches

# networks <system>/seed<n>...: trains them side by side, and decodes each on the data that suit it.
networks() {
  local network
  side_by_side chain_network "$@"
  for network; do chain_decode "${network%/*}" "$(test_data_of "${network%/*}")" "${network#*/seed}"; done
}

# decode_of <system> <seed>
decode_of() { echo "chain/$1/seed$2/decode_$(test_data_of "$1")"; }

# best_of <system>...: prints the one whose seed 1 made the fewest errors.
best_of() {
  local system decode lines=
  for system; do
    decode=$(decode_of "$system" 1)
    best_point "$decode" >/dev/null
    lines+="$(awk '{ print $2 }' "$exp/$decode/scoring_kaldi/best_wer") $system"$'\n'
  done
  sort -s -n -k 1,1 <<<"${lines%$'\n'}" | awk 'NR == 1 { print $2 }'
}

combined() {
  local normalisation
  normalisation=$(best_of after fmllr) || exit 1
  echo "childlike_$normalisation"
}

winner() {
  local both
  both=$(combined) || exit 1
  best_of after fmllr childlike "$both"
}

fmllr_and_childlike() {
  step "$name/chain/reference" local/vtln/train_reference.sh --nj "$nj" --cmd "$train_cmd" \
    "data/${train}_sp_hires" "$exp/chain/reference"
  step "$name/chain/test_fmllr" whole_transform "${test}_hires"
  chain_decode plain fmllr 1
  chain_inputs fmllr
  chain_inputs childlike
  networks fmllr/seed1 childlike/seed1
}

childlike_and_normalised() {
  local system
  system=$(combined) || exit 1
  chain_inputs "$system"
  networks "$system/seed1" plain/seed2
}

winner_again() {
  local system
  system=$(winner) || exit 1
  networks "$system/seed2"
}

# speakers_by_warp <suffix> <awk condition on the warp>
speakers_by_warp() {
  rm -rf "data/${test}_$1"
  utils/subset_data_dir.sh --spk-list \
    <(awk "\$2 $2 { print \$1 }" "data/${test}_hires_matrices/vtln/warps/spk2warp") \
    "data/$test" "data/${test}_$1" >/dev/null
}

training_of() {
  case $1 in
    after) echo "the warp in training and test" ;;
    fmllr) echo "bli+fmllr in training and test" ;;
    childlike) echo "child-like copies in training" ;;
    childlike_after) echo "those, and the warp in training and test" ;;
    childlike_fmllr) echo "those, and bli+fmllr in training and test" ;;
  esac
}

# training_tables <which children>
training_tables() {
  local system both best
  both=$(combined) && best=$(winner) || exit 1
  table "Chain, $1, seed 1" "$(decode_of plain 1)"
  row "$(decode_of plain 1)" "no VTLN"
  row chain/plain/seed1/decode_matrices "the warp at test time only"
  row chain/plain/seed1/decode_fmllr "bli+fmllr at test time only"
  for system in after fmllr childlike "$both"; do row "$(decode_of "$system" 1)" "$(training_of "$system")"; done
  table "The best of those for all the children again, seed 2" "$(decode_of plain 2)"
  row "$(decode_of plain 2)" "no VTLN"
  row "$(decode_of "$best" 2)" "$(training_of "$best")"
}

# tables_of_part <suffix> <awk condition on the warp> <the same in words>
tables_of_part() {
  speakers_by_warp "$1" "$2"
  local test=${test}_$1
  training_tables "the $(awk 'END { print NR }' "data/$test/spk2utt") children whose warp is $3"
}

more_tables() {
  training_tables "ways to train"
  tables_of_part short "< $speed_edge" "below $speed_edge"
  tables_of_part long ">= $speed_edge" "$speed_edge or more"
}
