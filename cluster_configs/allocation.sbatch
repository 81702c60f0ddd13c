#!/usr/bin/env bash
# One fixed Slurm allocation for scheduler, workers and coordinator. Before its time ends, the run
# checkpoints and the job requeues itself, then resumes. With the environment of anqs active:
#
#   sbatch allocation.sbatch RUN.zarr INPUT [options of anqs run]    start a run
#   sbatch allocation.sbatch RUN.zarr                                go on with one
#
# In a job array, %a in any argument stands for the task's number:
#
#   sbatch --array=1-4 allocation.sbatch run%a.zarr molecule.xyz --seed %a
#
#   ANQS_INTERFACE    the network between the nodes, such as ib0; needed with more than one node
#   ANQS_TLS          a directory with cert.pem and key.pem, on every node; see docs/clusters.md
#   ANQS_COLLECTIVES  direct lets the workers exchange their arrays in clear despite ANQS_TLS (auto)
#   ANQS_WORKERS      CPU workers on each node, when the job has no GPUs (1)
#   ANQS_MARGIN       seconds kept back for the last checkpoint (300)
#   ANQS_REQUEUES     how often to requeue at most (50)
#
# sbatch refuses --mem beside --mem-per-cpu or --mem-per-gpu: to use those, replace its line.
#SBATCH --job-name=anqs
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --mem=128G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

fail() {
    echo "allocation.sbatch: $1" >&2
    exit 2
}

(($# >= 1)) || fail "usage: sbatch allocation.sbatch RUN.zarr [INPUT [options of anqs run]]"
job=$SLURM_JOB_ID
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID  # One task's plain id is that of the whole array.
    set -- "${@//%a/$SLURM_ARRAY_TASK_ID}"
fi
ulimit -Sn hard 2>/dev/null || true  # The scheduler holds about five sockets for each worker.
store=$1
shift
restarts=${SLURM_RESTART_COUNT:-0}
cores=${SLURM_CPUS_PER_TASK:-1}
[[ $SLURM_JOB_NUM_NODES == 1 || -n ${ANQS_INTERFACE:-} ]] || fail "set ANQS_INTERFACE, for example to ib0"

if (($# == 0)) || { ((restarts > 0)) && [[ -e $store ]]; }; then
    command=(anqs resume "$store")
else
    command=(anqs run "$@" "--out=$store")
fi

network=("--interface=${ANQS_INTERFACE:-lo}" --no-dashboard --dashboard-address=127.0.0.1:0)
if [[ -n ${ANQS_TLS:-} ]]; then
    network+=(--protocol=tls)
    export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$ANQS_TLS/cert.pem
    for role in SCHEDULER WORKER CLIENT; do
        export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$ANQS_TLS/cert.pem"
        export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$ANQS_TLS/key.pem"
    done
fi

if ((${SLURM_GPUS_ON_NODE:-0} > 0)); then
    device=cuda workers=$SLURM_GPUS_ON_NODE worker=(dask cuda worker)
else
    device=cpu workers=${ANQS_WORKERS:-1}
    worker=(dask worker "--nworkers=$workers")
fi
threads=$((cores > workers ? cores / workers : 1))
export OMP_NUM_THREADS=$threads OPENBLAS_NUM_THREADS=$threads MKL_NUM_THREADS=$threads
export DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL=None DASK_LOGGING__DISTRIBUTED=warning

scratch=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -r "$scratch"' EXIT
dask scheduler --port=0 "--scheduler-file=$scratch/scheduler.json" "${network[@]}" &
scheduler=$!
until address=$(grep -soE '(tcp|tls)://[^"]+' "$scratch/scheduler.json"); do
    kill -0 "$scheduler" 2>/dev/null || fail "the scheduler did not start"
    sleep 0.2
done
srun --ntasks-per-node=1 "--cpus-per-task=$cores" --kill-on-bad-exit=0 --wait=0 \
    "${worker[@]}" "$address" --nthreads=1 --memory-limit=0 --death-timeout=120 "${network[@]}" &

end=$(SLURM_TIME_FORMAT=%s squeue --noheader "--jobs=$job" --format=%e)
if [[ $end =~ ^[0-9]+$ ]]; then
    seconds=$((end - $(date +%s) - ${ANQS_MARGIN:-300}))
    ((seconds > 0)) || fail "the job is shorter than ANQS_MARGIN; raise --time"
    command+=("--time-limit=$seconds")
fi

printf 'kind: existing\naddress: "%s"\ncollectives: %s\n' "$address" "${ANQS_COLLECTIVES:-auto}" >"$scratch/cluster.yaml"
"${command[@]}" "--cluster=$scratch/cluster.yaml" "--device=$device" "--threads=$threads" \
    --json >"$scratch/result.json" &
coordinator=$!
# When the job is cancelled or preempted, Slurm signals the coordinator too. Stay until it has checkpointed.
trap : TERM
while status=0; wait "$coordinator" || status=$?; kill -0 "$coordinator" 2>/dev/null; do :; done
cat "$scratch/result.json"

if grep -qE '"stop_reason": *"time_limit"' "$scratch/result.json" && ((restarts < ${ANQS_REQUEUES:-50})); then
    scontrol requeue "$job"
fi
exit "$status"
