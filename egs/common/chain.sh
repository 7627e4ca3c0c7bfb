# shellcheck shell=bash
# The chain (nnet3) systems that both recipes build. Sourced by run.sh, like experiment.sh.
# shellcheck disable=SC2154
#
# A system is named for what was done to its training data:
#   plain      nothing
#   after      normalised by matrices, with a warp for each speed-perturbed copy of a speaker
#   before     the same with the original's warp for each copy, so that the copies still differ
#   audio      like "after", by warped audio
#   fmllr      like "after", with bli+fmllr
#   childlike  half of the copies were given a child's voice; childlike_after and childlike_fmllr do both
# All have the same frames, so their networks get the same number of updates. Each has
# data/<set>_hires_<system> and $exp/chain/<system>, and a network for each seed.

# features <data-dir> [<option of steps/make_mfcc.sh>...]
features() {
  steps/make_mfcc.sh --nj "$nj" --cmd "$train_cmd" "${@:2}" "$1" &&
    steps/compute_cmvn_stats.sh "$1" && utils/fix_data_dir.sh "$1"
}

perturbed_data() {
  rm -rf "data/${train}_sp"{,_hires} "data/${test}_hires"
  utils/data/perturb_data_dir_speed_3way.sh "data/$train" "data/${train}_sp" &&
    features "data/${train}_sp" &&
    utils/copy_data_dir.sh "data/${train}_sp" "data/${train}_sp_hires" &&
    utils/data/perturb_data_dir_volume.sh "data/${train}_sp_hires" &&
    features "data/${train}_sp_hires" --mfcc-config conf/mfcc_hires.conf &&
    utils/copy_data_dir.sh "data/$test" "data/${test}_hires" &&
    features "data/${test}_hires" --mfcc-config conf/mfcc_hires.conf
}

chain_lang() {
  rm -rf data/lang_chain
  cp -R data/lang data/lang_chain &&
    steps/nnet3/chain/gen_topo.py "$(cat data/lang/phones/nonsilence.csl)" \
      "$(cat data/lang/phones/silence.csl)" >data/lang_chain/topo
}

# A warp leaves the timing alone, so every system shares the SAT system's lattices, and one tree.
chain_supervision() {
  step "$name/chain/data" perturbed_data
  step "$name/chain/lang" chain_lang
  step "$name/chain/lattices" steps/align_fmllr_lats.sh --nj "$nj" --cmd "$train_cmd" \
    --final-beam 14 --max-active 1000 --generate-ali-from-lats true \
    "data/${train}_sp" data/lang "$exp/tri4" "$exp/chain/lattices"
  rm -rf "$exp/chain/tree"
  step "$name/chain/tree" steps/nnet3/chain/build_tree.sh --cmd "$train_cmd" --frame-subsampling-factor 3 \
    --context-opts "--context-width=2 --central-position=1" \
    "$chain_leaves" "data/${train}_sp" data/lang_chain "$exp/chain/lattices" "$exp/chain/tree"
  step "$name/chain/graph" utils/mkgraph.sh --self-loop-scale 1.0 data/lang "$exp/chain/tree" \
    "$exp/chain/tree/graph"
}

# hires_copy <hires set> <suffix>
hires_copy() {
  rm -rf "data/$1_$2"
  utils/copy_data_dir.sh "data/$1" "data/$1_$2" && cp -R "data/$1/conf" "data/$1_$2"
}

# warped_copy <set of the warps> <hires set> <suffix> [<option of warp_hires.sh>...]
warped_copy() {
  hires_copy "$2" "$3" &&
    local/vtln/warp_hires.sh --nj "$nj" --cmd "$train_cmd" --vtln-dir "$exp/tri2_vtln/vtln" "${@:4}" \
      "data/$1" "data/$2_$3"
}

normalised_test_data() {
  step "$name/chain/test_matrices" warped_copy "$test" "${test}_hires" matrices
  step "$name/chain/test_audio" warped_copy "$test" "${test}_hires" audio --audio true
}

# whole_transform <hires set>: writes data/<hires set>_fmllr.
whole_transform() {
  hires_copy "$1" fmllr &&
    local/vtln/warp_hires.sh --nj "$nj" --cmd "$train_cmd" --vtln-dir "$exp/chain/reference" --fmllr true \
      "data/$1_fmllr"
}

# The usual features serve to estimate the warps of the new voices.
childlike_data() {
  local usual=data/${train}_sp_childlike new=data/${train}_sp_hires_childlike
  rm -rf "$new"
  local/vtln/make_childlike.sh --nj "$nj" --cmd "$train_cmd" "data/${train}_sp" "$usual" &&
    utils/copy_data_dir.sh "$usual" "$new" && utils/data/perturb_data_dir_volume.sh "$new" &&
    features "$usual" && features "$new" --mfcc-config conf/mfcc_hires.conf
}

training_data() {
  local set=${train}_sp
  case $1 in
    after) warped_copy "$set" "${set}_hires" after ;;
    before) warped_copy "$train" "${set}_hires" before ;;
    audio) warped_copy "$set" "${set}_hires" audio --audio true ;;
    fmllr) whole_transform "${set}_hires" ;;
    childlike) childlike_data ;;
    childlike_after) warped_copy "${set}_childlike" "${set}_hires_childlike" after ;;
    childlike_fmllr) whole_transform "${set}_hires_childlike" ;;
  esac
}

# chain_inputs <system>
chain_inputs() {
  if [ "$1" != plain ]; then step "$name/chain/$1/data" training_data "$1"; fi
  step "$name/chain/$1/ivectors" local/common/chain_ivectors.sh --nj "$nj" --cmd "$train_cmd" \
    "$(hires "${train}_sp" "$1")" "$exp/chain/$1"
}

# hires <set> <suffix>
hires() {
  if [ "$2" = plain ]; then echo "data/$1_hires"; else echo "data/$1_hires_$2"; fi
}

# chain_network <system>/seed<n>
chain_network() {
  step "$name/chain/$1" local/common/chain_tdnnf.sh --config conf/chain.conf --cmd "$train_cmd" \
    --seed "${1#*/seed}" "$(hires "${train}_sp" "${1%/*}")" "$exp/chain/${1%/*}/ivectors" \
    "$exp/chain/lattices" "$exp/chain/tree" "$exp/chain/$1"
}

chain_search=(--config conf/chain_decode.conf --acwt 1.0 --post-decode-acwt 10.0
  --scoring-opts "--min-lmwt 3 --max-lmwt 16")

# chain_decode <system> <plain|matrices|audio|fmllr> <seed>...
chain_decode() {
  local data ivectors=$exp/chain/$1/ivectors_$2 seed
  data=$(hires "$test" "$2")
  step "$name/chain/$1/ivectors_$2" steps/online/nnet2/extract_ivectors_online.sh --nj "$nj" \
    --cmd "$train_cmd" "$data" "$exp/chain/$1/extractor" "$ivectors"
  for seed in "${@:3}"; do
    step "$name/chain/$1/seed$seed/decode_$2" steps/nnet3/decode.sh --nj "$nj" --cmd "$decode_cmd" \
      "${chain_search[@]}" --frames-per-chunk 120 --online-ivector-dir "$ivectors" \
      "$exp/chain/tree/graph" "$data" "$exp/chain/$1/seed$seed/decode_$2"
  done
}

describe() {
  case $1 in
    before) echo "before speed perturbation" ;;
    after) echo "after speed perturbation" ;;
    audio) echo "by warped audio" ;;
  esac
}

# The test data that suit a system.
test_data_of() {
  case $1 in
    plain | childlike) echo plain ;;
    audio | *fmllr) echo "${1#childlike_}" ;;
    *) echo matrices ;;
  esac
}

# The first seed trains every system, and the others all but "audio".
systems_with_seed() {
  if [ "$1" = "${seeds%% *}" ]; then echo "$chain_systems"; else echo "${chain_systems/audio/}"; fi
}

chain() {
  local system seed networks=() own
  command -v nnet3-chain-train >/dev/null || die "this Kaldi has no nnet3-chain-train"
  chain_supervision
  normalised_test_data
  for system in $chain_systems; do chain_inputs "$system"; done
  for seed in $seeds; do
    for system in $(systems_with_seed "$seed"); do networks+=("$system/seed$seed"); done
  done
  side_by_side chain_network "${networks[@]}"
  for system in $chain_systems; do
    read -ra own <<<"$(printf '%s\n' "${networks[@]}" | sed -n "s|^$system/seed||p" | xargs)"
    chain_decode "$system" "$(test_data_of "$system")" "${own[@]}"
    if [ "$system" = plain ]; then
      chain_decode plain matrices "${own[@]}"
      chain_decode plain audio "${own[@]}"
    fi
  done
}
