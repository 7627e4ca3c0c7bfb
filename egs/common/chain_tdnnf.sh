#!/usr/bin/env bash
# Trains a factorised TDNN with the chain objective, small enough for a CPU. Like most of Kaldi's, it
# takes high-resolution MFCCs with no mean removed, and i-vectors, and is trained with SpecAugment.
set -euo pipefail

cmd=run.pl
seed=0
width=192
bottleneck=40
strides="1 0 3 3 3"
epochs=2
minibatch=16
learning_rate=0.006

# shellcheck source=/dev/null
. utils/parse_options.sh
if [ $# -ne 5 ]; then
  echo "Usage: $0 [options] <hires-data-dir> <ivector-dir> <lattice-dir> <tree-dir> <dir>" >&2
  exit 1
fi
data=$1
ivectors=$2
lattices=$3
tree=$4
dir=$5

pdfs=$(tree-info --print-args=false "$tree/tree" | awk '$1 == "num-pdfs" { print $2 }')
dim=$(feat-to-dim --print-args=false "scp:$data/feats.scp" -)
ivector_dim=$(feat-to-dim --print-args=false "scp:$ivectors/ivector_online.scp" -)
decay=l2-regularize=0.03

layers() {
  local stride output number=1
  echo "input name=ivector dim=$ivector_dim"
  echo "input name=input dim=$dim"
  echo "idct-layer name=channels input=input dim=$dim cepstral-lifter=22" \
    "affine-transform-file=$dir/configs/idct.mat"
  echo "batchnorm-component name=scaled input=channels"
  echo "spec-augment-layer name=masked freq-max-proportion=0.3 time-zeroed-proportion=0.1" \
    "time-mask-max-frames=10"
  echo "delta-layer name=deltas"
  echo "relu-batchnorm-layer name=first dim=$width $decay" \
    "input=Append(deltas,Scale(0.4,ReplaceIndex(ivector,t,0)))"
  for stride in $strides; do
    echo "tdnnf-layer name=factored$((number++)) dim=$width bottleneck-dim=$bottleneck" \
      "time-stride=$stride $decay"
  done
  echo "linear-component name=shared dim=$((2 * bottleneck)) orthonormal-constraint=-1.0 $decay"
  # The second output is the cross-entropy regulariser. Its rate makes up for its weight of 0.1.
  for output in "output include-log-softmax=false" "output-xent learning-rate-factor=5"; do
    echo "relu-batchnorm-layer name=before-${output%% *} input=shared dim=$((width / 2)) $decay"
    echo "output-layer name=$output dim=$pdfs l2-regularize=0.015"
  done
}

rm -rf "$dir"
mkdir -p "$dir/configs"
layers >"$dir/configs/network.xconfig"
steps/nnet3/xconfig_to_configs.py --xconfig-file "$dir/configs/network.xconfig" --config-dir "$dir/configs"

# One job: averaging several would need more epochs. An epoch is three passes, one for each frame shift.
steps/nnet3/chain/train.py --stage=-10 --use-gpu=no --cmd="$cmd" --dir="$dir" --trainer.srand="$seed" \
  --feat-dir="$data" --feat.online-ivector-dir="$ivectors" \
  --feat.cmvn-opts="--norm-means=false --norm-vars=false" \
  --lat-dir="$lattices" --tree-dir="$tree" \
  --chain.xent-regularize=0.1 --chain.l2-regularize=0 --chain.leaky-hmm-coefficient=0.1 \
  --chain.apply-deriv-weights=false --chain.lm-opts="--num-extra-lm-states=50 --no-prune-ngram-order=2" \
  --egs.chunk-width=120,90,60 \
  --egs.opts="--frames-overlap-per-eg 0 --num-utts-subset 40 --num-egs-diagnostic 32 --num-train-egs-combine 64" \
  --trainer.num-epochs="$epochs" --trainer.frames-per-iter=400000 --trainer.max-param-change=2 \
  --trainer.num-chunk-per-minibatch="$minibatch" \
  --trainer.optimization.num-jobs-initial=1 --trainer.optimization.num-jobs-final=1 \
  --trainer.optimization.initial-effective-lrate="$learning_rate" \
  --trainer.optimization.final-effective-lrate="$(awk "BEGIN { print $learning_rate / 10 }")" \
  --trainer.optimization.max-models-combine=4
