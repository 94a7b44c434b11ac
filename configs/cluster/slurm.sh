#!/usr/bin/env bash
#SBATCH --job-name=dynest
#SBATCH --array=1-20
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
#
# Run a Monte Carlo as a job array, and merge it when every job has succeeded:
#
#   job=$(sbatch --parsable slurm.sh SPEC FOLDER)
#   sbatch --dependency="afterok:$job" --wrap "dynest merge FOLDER"
#
# If some jobs run out of time, submit the whole array again. No finished work is repeated.
set -euo pipefail
spec=$1 folder=$2
shift 2

# With exec, SLURM's SIGTERM reaches dynest, which saves before it exits.
exec dynest montecarlo "$spec" --out "$folder" --resume --time-limit 1:55:00 \
    --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" \
    --threads "${SLURM_CPUS_PER_TASK:-1}" "$@"
