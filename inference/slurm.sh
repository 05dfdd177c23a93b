#!/bin/bash
# Usage: sbatch inference/slurm.sh JOB.toml
#        sbatch --ntasks=8 inference/slurm.sh JOB.toml     (eight Dask workers; needs Dask)
# Add your site's partition and account. For GPUs, add --gpus-per-task=1 together with --ntasks, even if that is 1.
# A job that is pre-empted is queued again, and resumes from its output folder.
#SBATCH --job-name=mortjax
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

job=${1:?Give the job file, as in: sbatch inference/slurm.sh inference/nuts.toml}
if [[ ${SLURM_NTASKS:-1} -eq 1 ]]; then
    exec mortjax run "$job"
fi

for program in srun dask; do
    command -v "$program" >/dev/null || { echo "Several tasks need $program, which is not on the PATH." >&2; exit 2; }
done
mortjax run --check "$job"
# MORTJAX_SCHEDULER_HOST replaces the name at which the other nodes reach this one.
# The workers find the scheduler through this file, so the current folder must be shared between the nodes.
scheduler=$PWD/scheduler-$SLURM_JOB_ID.json
rm -f "$scheduler"
trap 'kill $(jobs -p) 2>/dev/null || true; rm -f "$scheduler"' EXIT
shared=(--scheduler-file "$scheduler" --no-dashboard --dashboard-address 127.0.0.1:0)
dask scheduler "${shared[@]}" --host "${MORTJAX_SCHEDULER_HOST:-$(hostname)}" --port 0 &
scheduler_process=$!
# JAX otherwise takes three quarters of a GPU for the first process that uses it.
export XLA_PYTHON_CLIENT_PREALLOCATE=${XLA_PYTHON_CLIENT_PREALLOCATE:-false}
# One task's death must not take the other workers with it.
SLURM_KILL_BAD_EXIT=0 srun --cpus-per-task "${SLURM_CPUS_PER_TASK:-1}" \
    dask worker "${shared[@]}" --nthreads 1 --memory-limit 0 --death-timeout 120 &
srun_process=$!
mortjax run "$job" --scheduler "$scheduler" &
job_process=$!

require_running() {
    kill -0 "$1" 2>/dev/null && return
    local status=0
    wait "$1" || status=$?
    echo "$2 ended with status $status before the job did. See its messages above, and submit the job again." >&2
    exit $((status ? status : 1))
}
while kill -0 "$job_process" 2>/dev/null; do
    require_running "$scheduler_process" "The Dask scheduler"
    require_running "$srun_process" "srun, which runs the workers,"
    sleep 1
done
wait "$job_process"
