#!/usr/bin/env bash
# Run a small study on a real one-node SLURM, and check that it gives the bytes of a local run.
#
#     tests/system/one_node_slurm.sh [TEMPLATE]
#
# Needs root, Debian's slurm-wlm and munge, and restore-nipype and its python on the PATH. The daemons listen
# on loopback, keep their key and state in a temporary folder, and are stopped at the end.
set -euo pipefail
template=${1:-default}
here=$(mktemp -d)
chmod 755 "$here"
daemons=()
stop() {
    status=$?
    [ $status = 0 ] || tail -n 20 "$here"/*.log >&2 || true
    [ ${#daemons[@]} = 0 ] || kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$here"
}
trap stop EXIT

export SLURM_CONF=$here/slurm.conf
mkdir "$here/state" "$here/spool"
cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$here/munge.socket
StateSaveLocation=$here/state
SlurmdSpoolDir=$here/spool
SlurmctldPidFile=$here/slurmctld.pid
SlurmdPidFile=$here/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
EnforcePartLimits=ALL
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
JobCompType=jobcomp/filetxt
JobCompLoc=$here/jobs.txt
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=all Nodes=node Default=YES State=UP
CONF

mungekey --create --keyfile="$here/munge.key"
munged --foreground --key-file="$here/munge.key" --socket="$here/munge.socket" --pid-file="$here/munge.pid" \
    --seed-file="$here/munge.seed" >"$here/munge.log" 2>&1 &
daemons+=($!)
for _ in {1..50}; do [ -S "$here/munge.socket" ] || sleep 0.1; done
slurmctld -D >"$here/slurmctld.log" 2>&1 &
daemons+=($!)
slurmd -D -N node >"$here/slurmd.log" 2>&1 &
daemons+=($!)
for _ in {1..30}; do [ "$(sinfo -h -o %t 2>/dev/null)" = idle ] || sleep 1; done
[ "$(sinfo -h -o %t)" = idle ]

# Two scans, and a third whose damage only a job can find.
python - "$here/raw" <<'PYTHON'
import sys
from restore_nipype.core.simulation import Scenario, simulate
from restore_nipype.io.simulation import write_simulation

for n in (1, 2, 3):
    scenario = Scenario(shape=(32, 38, 32), voxel_sizes=(5, 5, 5), volume_motion=(1.5, 2), seed=n)
    dwi = write_simulation(f"{sys.argv[1]}/sub-{n}/dwi/sub-{n}_dwi.nii.gz", simulate(scenario)).dwi
packed = bytearray(dwi.read_bytes())
packed[-6] ^= 1
dwi.write_bytes(packed)
PYTHON

# A stage whose class exists only in this file, so that each job has to read it.
cat >"$here/stages.py" <<'PYTHON'
from nipype.interfaces.base import BaseInterfaceInputSpec, File, SimpleInterface, TraitedSpec
from restore_nipype.workflows import OwnStage

class Inputs(BaseInterfaceInputSpec):
    in_file = File(exists=True)

class Outputs(TraitedSpec):
    out_file = File(exists=True)

class Keep(SimpleInterface):
    input_spec, output_spec = Inputs, Outputs

    def _run_interface(self, runtime):
        self._results["out_file"] = self.inputs.in_file
        return runtime

STAGES = [OwnStage("keep", Keep(), at="corrected")]
PYTHON
own=(--own-stages "$here/stages.py")

study=(timeout 900 restore-nipype bids "$here/raw" "$here/out" participant --template "$template" --nprocs 2
    "${own[@]}" --plugin SLURM --plugin-args '{"sbatch_args": "--partition=all"}')

# Interrupt it once: its jobs must leave the queue, and the same command must then finish.
"${study[@]}" &
for _ in {1..300}; do [ "$(squeue -h | wc -l)" = 3 ] || sleep 0.1; done
sleep 0.5
kill $!
wait $! || true
[ -z "$(squeue -h -t pending,running)" ]
for _ in {1..60}; do [ -z "$(squeue -h)" ] || sleep 1; done

status=0
"${study[@]}" 2>"$here/errors.log" || status=$?
cat "$here/errors.log"
[ $status = 2 ]
grep -q "sub-3 failed: .*damaged" "$here/errors.log"
[ ! -e "$here/out/.work" ]
for n in 1 2; do
    restore-nipype rerun "$here/out/sub-$n/dwi/sub-${n}_provenance.json" -o "$here/local" --nprocs 1 \
        "${own[@]}" | tail -n 1
done
# The common space, a job for each stage of each scan.
restore-nipype bids "$here/raw" "$here/out" group --space study --plugin SLURM \
    --plugin-args '{"sbatch_args": "--partition=all"}'
restore-nipype rerun "$here/out" -o "$here/local-study" --nprocs 1 "${own[@]}" | tail -n 1
grep -q "Name=register_1_sub-2.*JobState=COMPLETED" "$here/jobs.txt"
grep -q "Name=fit.*JobState=COMPLETED.*ProcCnt=2" "$here/jobs.txt"
grep -q "Name=own_keep.*JobState=COMPLETED" "$here/jobs.txt"
echo "SLURM ran $(wc -l <"$here/jobs.txt") jobs, and their results are those of a local run."
