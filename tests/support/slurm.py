"""A real one-node SLURM in a temporary folder.

SLURM's programs listen on every interface, so they get a network of their own, which has only
loopback. They get their own process ids too, so that every job ends with the first process.
"""

import contextlib
import os
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from tests.conftest import require_program, skip_or_fail
from tests.support.clusters import environment
from tests.support.waiting import PATIENCE, until

# Nothing else can reach that network, so it needs no authentication.
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost
AuthType=auth/none
CredType=cred/none
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MessageTimeout=60
SlurmdParameters=config_overrides
NodeName=localhost CPUs=8 RealMemory=32000
PartitionName=main Nodes=localhost Default=YES
"""
# The resolver answers only on a machine with some address besides 127.0.0.1.
START = """
set -e
ip link set lo up
ip address add 127.0.0.2/8 dev lo
hostname localhost
slurmctld -D &
slurmd -D &
read -r _ || sleep 0.1  # waiting collects the jobs' CPU times
exit
"""
NAMESPACES = ["--net", "--uts", "--pid", "--mount"]


@dataclass
class Slurm:
    first: psutil.Process
    variables: dict

    def start(self, *command, cwd="/", **variables):
        enter = ["nsenter", f"--target={self.first.pid}", *NAMESPACES, f"--wdns={cwd}"]
        return subprocess.Popen(
            [*enter, *map(str, command)],
            env=self.variables | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, *command, status=0, **options):
        process = self.start(*command, **options)
        output = process.communicate(timeout=PATIENCE)[0]
        assert process.returncode == status, output
        return output.strip()

    def job(self, number):
        time.sleep(0.3)  # it is asked in loops, and each question starts a program
        fields = self.run("scontrol", "show", "job", number).split()
        return dict(field.split("=", 1) for field in fields if "=" in field)


@contextlib.contextmanager
def running_slurm(folder: Path):
    for program in ("slurmctld", "slurmd", "sbatch", "unshare", "nsenter", "ip", "openssl"):
        require_program(program)
    if subprocess.run(["unshare", *NAMESPACES, "true"], capture_output=True).returncode:
        skip_or_fail("SLURM's tests need the right to make namespaces, as root has")
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    # Inside a real allocation, these would point at the real SLURM.
    ours = ("SLURM", "SBATCH", "SRUN", "SQUEUE", "SINFO", "SCANCEL", "SAE_DIST_INTERFACE")
    variables = {name: value for name, value in environment().items() if not name.startswith(ours)}
    variables["SLURM_CONF"] = os.fspath(folder / "slurm.conf")
    command = ["unshare", *NAMESPACES, "--fork", "--kill-child", "--mount-proc", "sh", "-c", START]
    with subprocess.Popen(command, env=variables, stdin=subprocess.PIPE) as outer:
        until(lambda: (folder / "slurmd.pid").exists() or outer.poll() is not None, "slurmd")
        slurm = Slurm(psutil.Process(outer.pid).children()[0], variables)
        until(lambda: slurm.run("sinfo", "--noheader", "--format=%T") == "idle", "an idle node")
        yield slurm
