# shellcheck shell=bash
# The experiments that only AN4 is small enough for. Sourced by run.sh, like experiment.sh.
# shellcheck disable=SC2154

front_ends=(fft bli lilt)

# The methods tried on a model that was trained without VTLN: "<directory> <option> <description>".
first_pass_methods=(
  "bli --method=bli BLI"
  "lilt --method=lilt LILT"
  "fft --method=fft FFT"
  "cox --method=cox Cox's shift of the features"
  "bli_cox --method=bli+cox BLI, then Cox's shift"
  "lilt_cox --method=lilt+cox LILT, then Cox's shift"
  "vote --search=vote per-sentence voting"
)

# second_pass <system> <name> [<option>...]: starts from the system's unnormalised decode.
second_pass() {
  decode_ours "data/$test" "$1/decode_$2" local/vtln/decode.sh --si-dir "$exp/$1/decode" "${@:3}"
}

methods_with_first_pass() {
  local method directory option
  for method in "${first_pass_methods[@]}"; do
    read -r directory option _ <<<"$method"
    second_pass tri2 "$directory" --vtln-opts "$option"
  done
  decode_stock "data/$test" tri2/decode_cox_means local/common/decode_cox_means.sh \
    --transform-dir "$exp/tri2/decode_cox/vtln"
}

# train_reference <search> [<option>...]
train_reference() {
  step "$name/vtln_$1" local/vtln/train_reference.sh --nj "$nj" --cmd "$train_cmd" \
    --vtln-opts "--search=$1" "${@:2}" "data/$train" "$exp/vtln_$1"
}

methods_with_reference() {
  decode_ours "data/$test" tri2/decode_reference local/vtln/decode.sh --first-pass false \
    --vtln-dir "$exp/tri2_vtln/vtln"
  train_reference hierarchical
  decode_ours "data/$test" tri2/decode_hierarchical local/vtln/decode.sh --first-pass false \
    --vtln-dir "$exp/vtln_hierarchical" --vtln-opts --search=hierarchical
  train_reference formant --ali-dir "$exp/tri1_ali" --lang data/lang
  second_pass tri2 formant --vtln-dir "$exp/vtln_formant" --vtln-opts --search=formant
}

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

# data_with_filter <data-dir> <spk2warp> <new-data-dir>: its wav.scp warps each file as it is read.
data_with_filter() {
  rm -rf "$3"
  utils/copy_data_dir.sh "$1" "$3" && rm "$3"/{feats,cmvn}.scp &&
    utils/apply_map.pl -f 2 "$2" <"$1/utt2spk" | join - "$1/wav.scp" |
    awk '{ print $1, "kaldi-vtln warp-audio --print-args=false --warp=" $2, $3, "- |" }' >"$3/wav.scp"
}

# The baseline network, in Kaldi's online decoder, which reads the audio itself.
online_decoding() {
  local online=$exp/chain/plain/online kind data
  step "$name/chain/plain/online" steps/online/nnet3/prepare_online_decoding.sh \
    --mfcc-config conf/mfcc_hires.conf data/lang_chain "$exp/chain/plain/extractor" \
    "$exp/chain/plain/seed1" "$online"
  step "$name/chain/test_filter" data_with_filter "data/$test" \
    "data/${test}_hires_audio/vtln/warps/spk2warp" "data/${test}_filter"
  for kind in plain filter; do
    if [ "$kind" = plain ]; then data=data/$test; else data=data/${test}_filter; fi
    step "$name/chain/plain/online/decode_$kind" steps/online/nnet3/decode.sh --nj "$nj" \
      --cmd "$decode_cmd" "${chain_search[@]}" "$exp/chain/tree/graph" "$data" "$online/decode_$kind"
  done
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
  $compare || return 0
  local method directory description
  table "Each method at test time only, on the model without VTLN" tri2/decode
  row tri2/decode "no VTLN"
  for method in "${first_pass_methods[@]}"; do
    read -r directory _ description <<<"$method"
    row "tri2/decode_$directory" "$description"
  done
  row tri2/decode_cox_means "Cox's shift of the means"
  row tri2/decode_formant "formants"
  row tri2/decode_reference "reference voice, no first pass"
  row tri2/decode_hierarchical "hierarchical selection, no first pass"

  [ "$name" = men_to_women ] || return 0

  table "Chain, in online2-wav-nnet3-latgen-faster" chain/plain/online/decode_plain
  row chain/plain/online/decode_plain "no VTLN"
  row chain/plain/online/decode_filter "kaldi-vtln warp-audio in wav.scp"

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
