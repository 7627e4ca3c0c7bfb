# shellcheck shell=bash
# Puts Kaldi's scripts and programs on PATH. Every job reads this file; a Slurm job inherits
# nothing but PATH, so KALDI_ROOT is optional here and run.sh checks it.
if [ -n "${KALDI_ROOT:-}" ]; then
  PATH=$KALDI_ROOT/tools/openfst/bin:$PATH
  # shellcheck source=/dev/null
  . "$KALDI_ROOT/tools/config/common_path.sh"
fi
export PATH=$PWD/utils:$PATH
export LC_ALL=C
# Jobs are the unit of parallelism: BLAS threads on top of them only compete for the cores.
export OPENBLAS_NUM_THREADS=1
