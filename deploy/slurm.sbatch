#!/bin/bash
# Runs `steinray run` on the cores of a SLURM job. At the time limit it queues itself again, and carries on from its store.
#
#     sbatch --nodes=4 --cpus-per-task=32 deploy/slurm.sbatch model.py --store run --out fit.nc
#
# Submit it from the environment in which steinray is installed. Options given to sbatch replace those below.
#SBATCH --job-name=steinray
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# A run whose every part is too short for a model call would otherwise go round for ever.
most_restarts=${STEINRAY_MAX_RESTARTS:-20}
# In a job array, a plain id can stand for every task.
job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}

RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN
# Other jobs may share a node. So the port is this job's, and so are Ray's folders, whose paths must be short.
address=$(hostname):$((20000 + SLURM_JOB_ID % 10000))
in_own_folder='
    folder=$(mktemp -d /tmp/steinray.XXXXXX) || exit
    TMPDIR=$folder "$@" &
    trap "kill $!" TERM
    wait $!; status=$?
    wait; rm -rf "$folder"; exit $status'

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" bash -c "$in_own_folder" worker \
    steinray-node worker "$address" --num-cpus "$SLURM_CPUS_PER_TASK" &
bash -c "$in_own_folder" head steinray-node run --ray-listen "$address" \
    steinray run --workers $((SLURM_JOB_NUM_NODES * SLURM_CPUS_PER_TASK)) "$@" &
head=$!

out_of_time=false
trap 'out_of_time=true' USR1
wait -n # for the run to end, for the workers to fail, or for the signal
status=$?
kill $head 2>/dev/null # if it is still running, it writes a checkpoint and ends
wait $head
scancel --signal=TERM "$job" # to the workers, and not to this script
wait

if $out_of_time && ((${SLURM_RESTART_COUNT:-0} < most_restarts)); then
    exec scontrol requeue "$job"
fi
exit $status
