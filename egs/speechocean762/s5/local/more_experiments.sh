# shellcheck shell=bash
# Why the network gains little on these children. Sourced by run.sh, like experiment.sh.
# shellcheck disable=SC2154

# Other ways to normalise its test data: "<suffix> <description>".
remedies=(
  "utterance a warp for each utterance"
  "offset a warp and an offset, from hires features"
  "fmllr the same with bli+fmllr"
  "filterbank our warps in Kaldi's warped filterbank"
)
speed_edge=0.9 # about as far as speed perturbation reaches

# whole_transform <suffix> [<option of estimate>...]
whole_transform() {
  local data=data/${test}_hires warps=$exp/chain/warps_$1
  rm -rf "${data}_$1"
  kaldi-vtln estimate --vtln-dir="$exp/chain/reference" "${@:2}" "$data" "$warps" &&
    kaldi-vtln apply --norm-means=false "$data" "$warps" "${data}_$1"
}

warped_filterbank() {
  local data=data/${test}_hires_filterbank config=$exp/chain/mfcc_warped.conf
  rm -rf "$data"
  # Kaldi's upper break point must lie below the highest channel's edge.
  { cat conf/mfcc_hires.conf && echo --vtln-high=-700; } >"$config" &&
    utils/copy_data_dir.sh "data/${test}_hires" "$data" &&
    cp "data/${test}_hires_matrices/vtln/warps/spk2warp" "$data" &&
    features "$data" --mfcc-config "$config"
}

# speakers_by_warp <suffix> <awk condition on the warp>
speakers_by_warp() {
  rm -rf "data/${test}_$1"
  utils/subset_data_dir.sh --spk-list \
    <(awk "\$2 $2 { print \$1 }" "data/${test}_hires_matrices/vtln/warps/spk2warp") \
    "data/$test" "data/${test}_$1"
}

chain_remedies() {
  local remedy
  step "$name/chain/test_utterance" warped_copy "$test" "${test}_hires" utterance --vtln-opts --per-utt
  step "$name/chain/reference" kaldi-vtln train "data/${train}_sp_hires" "$exp/chain/reference"
  step "$name/chain/test_offset" whole_transform offset
  step "$name/chain/test_fmllr" whole_transform fmllr --method=bli+fmllr
  step "$name/chain/test_filterbank" warped_filterbank
  step "$name/chain/test_short" speakers_by_warp short "< $speed_edge"
  step "$name/chain/test_long" speakers_by_warp long ">= $speed_edge"
  for remedy in "${remedies[@]}"; do chain_decode plain "${remedy%% *}" 1; done
}

# table_of_part <suffix> <which warps>
table_of_part() {
  local test=${test}_$1
  table "Chain, the $(awk 'END { print NR }' "data/$test/spk2utt") children whose warp is $2" \
    chain/plain/seed1/decode_plain
  row chain/plain/seed1/decode_plain "no VTLN"
  row chain/plain/seed1/decode_matrices "test time only, by matrices"
  row chain/after/seed1/decode_matrices "training and test, $(describe after)"
}

more_tables() {
  $compare || return 0
  local remedy
  table "Chain, other ways to normalise at test time only" chain/plain/seed1/decode_matrices
  row chain/plain/seed1/decode_matrices "a warp for each speaker"
  for remedy in "${remedies[@]}"; do row "chain/plain/seed1/decode_${remedy%% *}" "${remedy#* }"; done
  table_of_part short "below $speed_edge"
  table_of_part long "$speed_edge or more"
}
