#!/bin/bash
# From this folder, in an environment with the slurm extra:  sbatch fit.sbatch X Y MODEL [FLAGS]
# This job holds the driver and the scheduler. Each worker is a job of its own.
#SBATCH --job-name=ncca-fit
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

x=${1:?Usage: sbatch fit.sbatch X Y MODEL [FLAGS]} y=${2:?Y is missing} model=${3:?MODEL is missing}
shift 3

exec python with_workers.py --jobs "${NCCA_JOBS:-4}" --memory "${NCCA_MEMORY:-2GiB}" -- \
    ncca-scale fit "$x" "$y" --out "$model" --cluster-timeout 3600 "$@"
