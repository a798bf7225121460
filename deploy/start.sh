#!/bin/sh
# Starts a scheduler, or this machine's workers, in the foreground. Further arguments go to Dask.
#
#   start.sh scheduler
#   start.sh workers SCHEDULER_HOST
#   start.sh gpu-workers SCHEDULER_HOST
#
#   HDFE_HOST           the address to listen on: 127.0.0.1, unless it is set to one on a private network
#   HDFE_PORT           the scheduler's port: 8786
#   HDFE_CERTIFICATES   the folder from certificates.sh; needed for any address but loopback
#   HDFE_SCRATCH        where workers spill: a folder on a real disk
set -eu

fail() {
    echo "$1" >&2
    exit 2
}

role=${1:-}
host=${HDFE_HOST:-127.0.0.1}
port=${HDFE_PORT:-8786}
certificates=${HDFE_CERTIFICATES:-}
case $role in
scheduler) scheduler=$host own=scheduler && shift ;;
workers | gpu-workers) scheduler=${2:?Name the host of the scheduler} own=worker && shift 2 ;;
*) fail "Say what to start: scheduler, workers or gpu-workers." ;;
esac

# A scheduler runs any code that it is sent.
for name in "$scheduler" "$host"; do
    address=$(getent ahostsv4 "$name" | awk 'NR == 1 { print $1 }')
    address=${address:-$name}
    case $address in
    127.*) ;;
    10.* | 192.168.* | 172.1[6-9].* | 172.2[0-9].* | 172.3[01].* | 100.6[4-9].* | 100.[7-9][0-9].* | 100.1[01][0-9].* | 100.12[0-7].*)
        [ -n "$certificates" ] || fail "$name can be reached by other machines. Run certificates.sh, and set HDFE_CERTIFICATES."
        ;;
    *) fail "$name is not on loopback or a private network. Use this machine's private address." ;;
    esac
done
host=$address # a name may have other addresses too, and Dask would listen on all

protocol=tcp
if [ -n "$certificates" ]; then
    [ -r "$certificates/$own.key" ] || fail "Cannot read $certificates/$own.key. Copy it there from certificates.sh's folder."
    protocol=tls
    set -- --tls-ca-file "$certificates/ca.pem" --tls-cert "$certificates/$own.pem" --tls-key "$certificates/$own.key" "$@"
    export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
fi

# Dask's dashboards ask for no password, so they stay on loopback: reach them through an SSH tunnel.
if [ "$role" = scheduler ]; then
    exec dask scheduler --protocol "$protocol" --host "$host" --port "$port" --dashboard-address 127.0.0.1:8787 "$@"
fi
if [ "$role" = gpu-workers ]; then # as hd.cuda_cluster does
    set -- --nthreads 2 --rmm-pool-size 0.8 --set-rmm-allocator-for-libs cupy --device-memory-limit 0.55 "$@"
fi
set -- "$protocol://$scheduler:$port" --host "$host" --no-dashboard --dashboard-address 127.0.0.1:0 \
    --local-directory "${HDFE_SCRATCH:-${TMPDIR:-/tmp}}" "$@"
if [ "$role" = gpu-workers ]; then
    exec dask cuda worker "$@"
fi
exec dask worker "$@"
