#!/usr/bin/env bash
# Start a one-node Slurm in FOLDER, and run COMMAND against it: slurm_cluster.sh FOLDER COMMAND...
# Run it under `unshare --net --pid --fork --kill-child`: the daemons then listen on a private
# loopback only, and end with it.
set -euo pipefail
folder=$1
shift
host=$(hostname -s)

retry() {
    for _ in $(seq 120); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.5
    done
    tail -n 20 "$folder"/*.log >&2
    return 1
}

ip link set lo up
ip address add 127.0.0.2/8 dev lo  # without a second address, glibc resolves no IPv4 name
mkdir -p "$folder"/{state,spool}
head -c 1024 /dev/urandom >"$folder/munge.key"
chmod 600 "$folder/munge.key"
munged --force --key-file="$folder/munge.key" --socket="$folder/munge" \
    --pid-file="$folder/munge.pid" --log-file="$folder/munge.log" --seed-file="$folder/munge.seed"

# Pydra's worker asks sacct, which needs the accounting database.
export MYSQL_UNIX_PORT=$folder/db.sock
database=(--no-defaults --user=root --datadir="$folder/db")
mariadb-install-db "${database[@]}" --skip-test-db >"$folder/db.log" 2>&1
mariadbd "${database[@]}" --skip-networking --skip-grant-tables --socket="$MYSQL_UNIX_PORT" \
    --pid-file="$folder/db.pid" >>"$folder/db.log" 2>&1 &
retry mariadb-admin --no-defaults --socket="$MYSQL_UNIX_PORT" ping

export SLURM_CONF=$folder/slurm.conf
cat >"$folder/slurmdbd.conf" <<END
AuthInfo=socket=$folder/munge
DbdHost=$host
DbdAddr=127.0.0.1
SlurmUser=root
StorageType=accounting_storage/mysql
StorageHost=localhost
StorageUser=root
PidFile=$folder/slurmdbd.pid
LogFile=$folder/slurmdbd.log
END
chmod 600 "$folder/slurmdbd.conf"
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$folder/munge
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePass=$folder/munge
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
NodeName=$host NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
END
slurmdbd
retry sacctmgr list cluster
slurmctld
slurmd
retry sh -c 'sinfo --noheader --format=%t | grep -x idle'
"$@"
