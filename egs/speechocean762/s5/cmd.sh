# shellcheck shell=bash
# How jobs are run. On a cluster use, for example, "slurm.pl --mem 2G" or "queue.pl --mem 2G".
export train_cmd=run.pl
export decode_cmd=run.pl
