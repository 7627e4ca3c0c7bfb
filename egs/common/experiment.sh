# shellcheck shell=bash
# The systems that both recipes build. Sourced by run.sh, which sets $nj, $leaves, $gaussians and
# the job runners, and calls most of these functions through each_condition.
# shellcheck disable=SC2154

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

# lda_and_sat <training data> <suffix of the systems>: stock Kaldi throughout.
lda_and_sat() {
  align "$1" "tri2${2-}"
  train_stock "$1" "tri2${2-}" "tri3${2-}" steps/train_lda_mllt.sh \
    --splice-opts "--left-context=3 --right-context=3"
  align "$1" "tri3${2-}"
  train_stock "$1" "tri3${2-}" "tri4${2-}" steps/train_sat.sh
}

# It aligns the data of the chain systems.
sat() { lda_and_sat "data/$train"; }

vtln() {
  train_ours "data/$train" tri1 tri2_vtln local/vtln/train.sh
  make_graph tri2_vtln
  decode_ours "data/$test" tri2_vtln/decode local/vtln/decode.sh
}

# The model without VTLN is its own target, and is decoded once.
model_as_target() {
  decode_ours "data/$test" tri2/decode_model local/vtln/decode.sh --target model
  decode_ours "data/$test" tri2/decode_model_fmllr local/vtln/decode.sh --target model \
    --vtln-opts --method=bli+fmllr
}

# With VTLN, both data directories were normalised by the reference alone, with no transcript or decode.
sat_with_and_without_vtln() {
  local suffix data
  lda_and_sat "$exp/tri2_vtln/data" _vtln
  for suffix in "" _vtln; do
    data=${suffix:+$exp/tri2_vtln/decode.pass1/data}
    make_graph "tri4$suffix"
    decode_stock "${data:-data/$test}" "tri4$suffix/decode" steps/decode_fmllr.sh
  done
}
