# shellcheck shell=bash
# The experiments that only AN4 is small enough for. Sourced by run.sh, like experiment.sh.
# shellcheck disable=SC2154

front_ends=(fft bli lilt)

# Our outputs, handed to Kaldi's own scripts.
stock_scripts() {
  local transforms=$exp/tri2/decode_bli/vtln
  decode_stock "data/$test" tri2/decode_transform_dir steps/decode.sh --transform-dir "$transforms"

  step "$name/warped_mfcc" local/vtln/make_warped_mfcc.sh --nj "$nj" --cmd "$train_cmd" \
    "data/$test" "$transforms" "$exp/tri2/data_warped"
  decode_stock "$exp/tri2/data_warped" tri2/decode_spk2warp steps/decode.sh

  # Kaldi's LVTLN system, with our matrices in place of those that it trained from audio.
  rm -rf "$exp/tri2_made_lvtln"
  mkdir "$exp/tri2_made_lvtln"
  cp -RL "$exp/tri2_lvtln"/{final.mdl,final.alimdl,tree,cmvn_opts,graph} "$exp/tri2_made_lvtln"
  step "$name/tri2_made_lvtln" \
    kaldi-vtln make-lvtln "$exp/tri2_made_lvtln" "$exp/tri2_made_lvtln/final.lvtln"
  decode_stock "data/$test" tri2_made_lvtln/decode steps/decode_lvtln.sh

  decode_stock "data/$test" tri2/decode_fmllr steps/decode_fmllr.sh
  decode_stock "$exp/tri2_vtln/decode/data" tri2_vtln/decode_fmllr steps/decode_fmllr.sh
}

# Table 3 of the LILT paper: a model trained with each front end, decoded with each.
cross_front_ends() {
  local trained decoded
  for trained in "${front_ends[@]}"; do
    train_ours "data/$train" tri1 "tri2_$trained" local/vtln/train.sh --target alignments \
      --vtln-opts "--method=$trained"
    make_graph "tri2_$trained"
    decode_stock "data/$test" "tri2_$trained/decode" steps/decode.sh
    for decoded in "${front_ends[@]}"; do
      second_pass "tri2_$trained" "$decoded" --vtln-opts "--method=$decoded"
    done
  done
}

more_tables() {
  table "Our outputs in Kaldi's scripts" tri2/decode_bli
  row tri2/decode_bli "BLI, through a normalised data directory"
  row tri2/decode_transform_dir "its trans.JOB in steps/decode.sh"
  row tri2/decode_spk2warp "its spk2warp in steps/make_mfcc.sh"

  table "steps/decode_lvtln.sh on Kaldi's LVTLN model" tri2_lvtln/decode
  row tri2_lvtln/decode "Kaldi's final.lvtln"
  row tri2_made_lvtln/decode "final.lvtln from kaldi-vtln make-lvtln"

  table "fMLLR at test time only, on deltas" tri2/decode_fmllr
  row tri2/decode_fmllr "no VTLN"
  row tri2_vtln/decode_fmllr "kaldi-vtln"

  local trained decoded
  table "Table 3 of the LILT paper: each model decoded with each front end" tri2_fft/decode_fft
  for trained in none "${front_ends[@]}"; do
    for decoded in none "${front_ends[@]}"; do
      local directory=tri2_$trained/decode_$decoded
      row "${directory//_none/}" "$(printf 'trained with %-5s decoded with %s' "$trained," "$decoded")"
    done
  done
}
