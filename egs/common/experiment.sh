# shellcheck shell=bash
# The systems that both recipes build. Sourced by run.sh, which sets $nj, $leaves, $gaussians and
# the job runners, and calls most of these functions through each_condition.
# shellcheck disable=SC2154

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

# prepare_corpus <name>: writes data/train, data/test and data/lang.
prepare_corpus() {
  if [ -z "$corpus" ]; then
    corpus=corpus
    step download local/common/download.sh "$corpus_url" "$corpus"
  fi
  if [ "$prepare_with" = lhotse ]; then
    rm -rf data/train data/test
    step prepare_data kaldi-vtln prepare "$1" "$corpus" data
  else
    step prepare_data local/prepare_data.sh "$corpus" data
  fi
  step prepare_lang local/prepare_lang.sh "$corpus"
}

make_features() {
  local set
  for set; do
    step "mfcc_$set" steps/make_mfcc.sh --nj "$nj" --cmd "$train_cmd" "data/$set"
    step "cmvn_$set" steps/compute_cmvn_stats.sh "data/$set"
  done
}

# align <data-dir> <system>
align() {
  step "$name/$2_ali" steps/align_si.sh --nj "$nj" --cmd "$train_cmd" \
    "$1" data/lang "$exp/$2" "$exp/$2_ali"
}

# train <data-dir> <aligned system> <new system> <script> [<option>...]
train() {
  step "$name/$3" "${@:4}" --cmd "$train_cmd" \
    "$leaves" "$gaussians" "$1" data/lang "$exp/$2_ali" "$exp/$3"
}

# train_stock and train_ours take the same arguments, and add the schedule in conf/train.conf.
train_stock() { train "$@" --config conf/train.conf; }

train_ours() { train "$@" --trainer-opts "--config conf/train.conf"; }

make_graph() {
  step "$name/$1/graph" utils/mkgraph.sh data/lang "$exp/$1" "$exp/$1/graph"
}

# decode <data-dir> <system>/<decode-dir> <script> [<option>...]
decode() {
  rm -rf "${exp:?}/$2" "$exp/$2".{si,pass1}
  step "$name/$2" "${@:3}" --nj "$nj" --cmd "$decode_cmd" "$exp/${2%/*}/graph" "$1" "$exp/$2"
}

# decode_stock and decode_ours take the same arguments, and add the beams in conf/decode.conf.
decode_stock() { decode "$@" --config conf/decode.conf; }

decode_ours() { decode "$@" --decode-opts "--config conf/decode.conf"; }

# tri2 has the same alignments and size as the VTLN systems below, so it is their control.
baseline() {
  step "$name/mono" steps/train_mono.sh --config conf/mono.conf --nj "$nj" --cmd "$train_cmd" \
    "data/$train" data/lang "$exp/mono"
  align "data/$train" mono
  train_stock "data/$train" mono tri1 steps/train_deltas.sh
  align "data/$train" tri1
  train_stock "data/$train" tri1 tri2 steps/train_deltas.sh
  make_graph tri2
  decode_stock "data/$test" tri2/decode steps/decode.sh
}

kaldi_lvtln() {
  train_stock "data/$train" tri1 tri2_lvtln steps/train_lvtln.sh
  make_graph tri2_lvtln
  decode_stock "data/$test" tri2_lvtln/decode steps/decode_lvtln.sh
  # decode_lvtln.sh only rescores its first lattices. This gives it the second search that we have.
  decode_stock "data/$test" tri2_lvtln/decode_again steps/decode.sh \
    --transform-dir "$exp/tri2_lvtln/decode"
}

# lda_and_sat <training data> <test data> <suffix of the systems>: stock Kaldi throughout.
lda_and_sat() {
  align "$1" "tri2$3"
  train_stock "$1" "tri2$3" "tri3$3" steps/train_lda_mllt.sh \
    --splice-opts "--left-context=3 --right-context=3"
  make_graph "tri3$3"
  decode_stock "$2" "tri3$3/decode" steps/decode.sh
  align "$1" "tri3$3"
  train_stock "$1" "tri3$3" "tri4$3" steps/train_sat.sh
  make_graph "tri4$3"
  decode_stock "$2" "tri4$3/decode" steps/decode_fmllr.sh
}

lda_and_sat_without_vtln() {
  lda_and_sat "data/$train" "data/$test" ""
}

vtln() {
  train_ours "data/$train" tri1 tri2_vtln local/vtln/train.sh
  make_graph tri2_vtln
  decode_ours "data/$test" tri2_vtln/decode local/vtln/decode.sh
}

# Both data directories were normalised by the reference alone, with no transcript or decode.
lda_and_sat_with_vtln() {
  lda_and_sat "$exp/tri2_vtln/data" "$exp/tri2_vtln/decode.pass1/data" _vtln
}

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
