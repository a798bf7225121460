#!/bin/sh
# What slurm.sbatch runs on each node: its GPUs' workers, which spill to the node's own disk.
set -eu

HDFE_HOST=$(hostname)
export HDFE_HOST HDFE_SCRATCH="${SLURM_TMPDIR:-${TMPDIR:-/tmp}}"
exec "$(dirname "$0")/start.sh" gpu-workers "$1" --death-timeout 300
