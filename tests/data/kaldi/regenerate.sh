#!/usr/bin/env bash
# Remakes every file here but the confs and the README, with real Kaldi.
set -euo pipefail

if [ $# -ne 0 ] || [ ! -d "${KALDI_ROOT:-}/egs/wsj/s5/steps" ] || ! command -v gmm-est > /dev/null; then
  echo "Usage: KALDI_ROOT=<kaldi> $0, with Kaldi's and OpenFst's programs on PATH" >&2
  exit 1
fi
here=$(cd "$(dirname "$0")" && pwd)
scripts=$(cd "$KALDI_ROOT/egs/wsj/s5" && pwd)
work=$(mktemp -d)
trap 'echo "$0: failed; the logs are under $work" >&2' ERR
cd "$work"
ln -s "$scripts/steps" "$scripts/utils" .
cp -R "$here/conf" "$here/front_ends" .
touch path.sh
export PATH=$work/utils:$PATH LC_ALL=C

# Speakers and features. Kaldi's steps would write absolute paths into the scp files.
python3 "$here/../../vowel_corpus.py"
mkdir mfcc
for part in female male; do
  data=data/$part
  utils/utt2spk_to_spk2utt.pl "$data/utt2spk" > "$data/spk2utt"
  compute-mfcc-feats --config=conf/mfcc.conf "scp:$data/wav.scp" ark:- |
    copy-feats --compress=true ark:- "ark,scp:mfcc/$part.ark,$data/feats.scp"
  compute-cmvn-stats "--spk2utt=ark:$data/spk2utt" "scp:$data/feats.scp" \
    "ark,scp:mfcc/cmvn_$part.ark,$data/cmvn.scp"
done

# Two bytes a value keep features to within 0.002.
grep -h -e -clip data/{female,male}/wav.scp > front_ends/wav.scp
for conf in front_ends/*/*.conf; do
  for warp in 0.80 0.90 1.00 1.10 1.20; do
    "compute-$(basename "$conf" .conf)-feats" "--config=$conf" "--vtln-warp=$warp" \
      scp:front_ends/wav.scp ark:- |
      copy-feats --compress=true --compression-method=3 ark:- "ark:${conf%/*}/warp_$warp.ark"
  done
done

# A word loop between two silences. If silence may come between words, it absorbs the women's vowels.
utils/prepare_lang.sh --position-dependent-phones false --sil-prob 0 dict sil lang_tmp data/lang
awk '$1 == "sil" { print 0, 1, $2, $2; print 1, 2, $2, $2; print 2 }' data/lang/words.txt > grammar
awk '$1 ~ /^[a-z]/ && $1 != "sil" { print 1, 1, $2, $2, log(10) }' data/lang/words.txt >> grammar
fstcompile grammar | fstarcsort > data/lang/G.fst

# Models of the men.
schedule=(--num-iters 12 --max-iter-inc 8 --realign-iters '4 8')
steps/train_mono.sh --nj 1 --num-iters 15 --totgauss 35 data/male data/lang exp/mono
steps/train_deltas.sh "${schedule[@]}" 42 56 data/male data/lang exp/mono exp/tri
steps/train_deltas.sh "${schedule[@]}" 48 48 data/male data/lang exp/mono exp/other_tree
steps/train_lda_mllt.sh "${schedule[@]}" --mllt-iters '2 5' --dim 20 \
  --splice-opts '--left-context=3 --right-context=3' 42 56 data/male data/lang exp/tri exp/lda
steps/train_lvtln.sh --num-iters 2 --min-warp 0.87 --max-warp 1.03 42 56 data/male data/lang exp/lda exp/lvtln

for part in female male; do
  steps/align_si.sh --nj 1 --beam 50 --retry-beam 100 "data/$part" data/lang exp/tri "exp/tri/ali_$part"
done
for model in exp/tri exp/lda; do
  utils/mkgraph.sh data/lang "$model" "$model/graph"
  steps/decode.sh --nj 1 --skip-scoring true --lattice-beam 3 "$model/graph" data/female "$model/first_pass"
  lattices="ark:gunzip -c $model/first_pass/lat.1.gz |"
  lattice-best-path --acoustic-scale=0.083333 "$lattices" ark:/dev/null \
    "ark:| gzip > $model/first_pass/ali.1.gz"
  lattice-to-post --acoustic-scale=0.083333 "$lattices" "ark:| gzip > $model/first_pass/post.1.gz"
  gmm-copy --binary=false "$model/final.mdl" - | gzip > "$model/final.txt.gz"
  show-transitions data/lang/phones.txt "$model/final.mdl" | gzip > "$model/transitions.txt.gz"
done

# normalised <part> <scp> [options of apply-cmvn]
normalised() {
  apply-cmvn "${@:3}" "--utt2spk=ark:data/$1/utt2spk" "scp:data/$1/cmvn.scp" "scp:$2" ark:-
}
through_lda() {
  splice-feats --left-context=3 --right-context=3 ark:- ark:- | transform-feats exp/lda/final.mat ark:- "$1"
}

mkdir pipeline ubm lvtln
grep -e -clip data/female/feats.scp > clip.scp
copy-feats scp:clip.scp ark,t:- | gzip > pipeline/raw.txt.gz
normalised female clip.scp | add-deltas ark:- ark:pipeline/deltas.ark
normalised female clip.scp --norm-vars=true |
  add-deltas --delta-order=3 --delta-window=3 ark:- ark:pipeline/normvars_order3_window3.ark
normalised female clip.scp | through_lda ark:pipeline/lda.ark

# The UBM and the LVTLN are on LDA features, where a matrix is a quarter of the size.
for part in female male; do
  normalised "$part" "data/$part/feats.scp" | through_lda "ark:$part.ark"
done
gmm-global-init-from-feats --num-gauss=16 --num-iters=10 --num-threads=1 ark:male.ark ubm/final.dubm
gmm-global-get-frame-likes ubm/final.dubm ark:pipeline/lda.ark ark:ubm/frame_loglikes.ark

cp exp/lvtln/final.lvtln lvtln
gmm-init-lvtln --binary=false --dim=3 --num-classes=3 --default-class=1 lvtln/tiny_text.lvtln
# estimate <name> <norm type> <logdet scale>, from posteriors on the standard input
estimate() {
  weight-silence-post 0 1 exp/lda/final.mdl ark:- ark:- |
    gmm-post-to-gpost exp/lda/final.mdl ark:female.ark ark:- ark:- |
    gmm-est-lvtln-trans "--norm-type=$2" "--logdet-scale=$3" --spk2utt=ark:data/female/spk2utt \
      exp/lda/final.mdl lvtln/final.lvtln ark:female.ark ark:- "ark:lvtln/$1.trans" "ark,t:lvtln/$1.warp"
}
for name in none_0 offset_0 offset_1 diag_1; do
  gunzip -c exp/lda/first_pass/ali.1.gz | ali-to-post ark:- ark:- | estimate "$name" "${name%_*}" "${name#*_}"
done
gunzip -c exp/lda/first_pass/post.1.gz | estimate lattice_offset_0 offset 0
gmm-transform-means lvtln/offset_0.trans:5 exp/lda/final.mdl lvtln/means_transformed.mdl

keep=(
  data/{female,male}/{cmvn.scp,feats.scp,spk2gender,spk2utt,text,utt2spk,wav.scp}
  data/lang/{phones.txt,words.txt,phones/silence.csl}
  exp/{mono,other_tree}/final.mdl
  exp/{tri,lda}/{final.mdl,final.txt.gz,transitions.txt.gz,cmvn_opts,first_pass/{ali.1.gz,post.1.gz,num_jobs}}
  exp/tri/{tree,graph/HCLG.fst,ali_{female,male}/{ali.1.gz,num_jobs}}
  exp/lda/{final.mat,splice_opts}
  front_ends/{wav.scp,*/*.ark} {lvtln,mfcc,pipeline,ubm}/*
)
tar -chf kept.tar "${keep[@]}"
rm -rf "${here:?}"/{data,exp,lvtln,mfcc,pipeline,ubm}
tar -xf kept.tar -C "$here"
rm -rf "$work"
