#!/bin/bash
# One allocation holds the scheduler, a worker on each node, and the driver:
#
#     sbatch run.sbatch JOB --out DIR [other flags of `sae-dist run`]
#     SAE_DIST_INTERFACE=ib0 sbatch --nodes=8 run.sbatch JOB --out DIR
#
# Submit it from a shared disk, with sae-dist on the PATH. Shortly before its time limit the job
# requeues itself, and the same command then resumes from the checkpoints in DIR.
#
# Exposure: on one node everything listens on loopback. With SAE_DIST_INTERFACE, the scheduler and
# workers listen on that network. Either way they admit only holders of a key that this job makes.
# Dashboards have no login, and so stay on loopback.
#
#SBATCH --job-name=sae-dist
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

set -euo pipefail
most_restarts=10

runs() { kill -0 "$1" 2>/dev/null; }
fail() {
    echo "$1" >&2
    exit 1
}

if [[ -z ${SAE_DIST_INTERFACE:-} && $SLURM_JOB_NUM_NODES -gt 1 ]]; then
    echo "Set SAE_DIST_INTERFACE to the network that joins the nodes, such as ib0." >&2
    exit 2
fi

private=$(mktemp -d "$PWD/.sae-dist-$SLURM_JOB_ID-XXXXXX")
finish() {
    trap '' TERM USR1
    rm -rf "$private"
    jobs -p | xargs -r kill 2>/dev/null || true
}
trap finish EXIT

requeue() {
    if [[ ${SLURM_RESTART_COUNT:-0} -ge $most_restarts ]]; then
        fail "Out of time, after $most_restarts restarts. Submit it again to go on."
    fi
    echo "Out of time. The job goes back in the queue, and will resume." >&2
    scontrol requeue "$SLURM_JOB_ID"
    exit 1
}
trap requeue USR1

# SLURM runs a copy of this file alone, so it makes its own certificate, which signs itself.
said=$(openssl req -x509 -subj /CN=sae-dist -days 365 -nodes -newkey ec \
    -pkeyopt ec_paramgen_curve:P-256 -keyout "$private/key.pem" -out "$private/cert.pem" 2>&1) ||
    fail "openssl cannot make a certificate: $said"
# As settings, since `dask scheduler` refuses --interface beside its own flags for TLS.
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/cert.pem
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
done
log=slurm-$SLURM_JOB_ID-dask.log
file=$private/scheduler.json
network=(--scheduler-file "$file" --protocol tls --interface "${SAE_DIST_INTERFACE:-lo}"
    --dashboard-address 127.0.0.1:0)

dask scheduler "${network[@]}" --port 0 &>>"$log" &
scheduler=$!
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=0 \
    dask worker "${network[@]}" --nthreads "$SLURM_CPUS_PER_TASK" --no-dashboard &>>"$log" &
workers=$!
until [[ -s $file ]]; do
    runs "$scheduler" || fail "The scheduler did not start. See $log."
    sleep 0.2
done

sae-dist run "$@" --scheduler-file "$file" &
driver=$!
while runs "$driver"; do
    # Without its workers the driver would wait out the time limit.
    runs "$workers" || fail "Every worker has ended; see $log. Submit the job again to resume."
    sleep 0.5
done

# A scheduler that closes sends its workers home. Killed, they would show as a failed step.
kill "$scheduler" 2>/dev/null || true
for _ in {1..20}; do
    if runs "$workers"; then sleep 0.5; fi
done
wait "$driver"
