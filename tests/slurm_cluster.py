"""A real one-computer SLURM on the loopback interface, for tests.

from tests.slurm_cluster import slurm  # the fixture; or use `running_cluster()`
"""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

CPUS = 2
MEGABYTES = 16000

_PROGRAMS = ("mungekey", "munged", "slurmctld", "slurmd", "sbatch")
_CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
DefMemPerCPU=500
KillWait=2
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs.txt
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs={cpus} RealMemory={megabytes}
PartitionName=debug Nodes=ALL Default=YES State=UP
PartitionName=short Nodes=ALL MaxTime=10 State=UP
"""


@dataclass(frozen=True)
class Cluster:
    """Its partitions are `debug`, the default, and `short`, with a limit of ten minutes."""

    folder: Path

    def queued(self):
        """The numbers of the jobs that are waiting or running."""
        return _say("squeue", "-h", "-o", "%i").split()

    def jobs(self):
        """Every job so far, oldest first, as the fields that scontrol shows."""
        lines = _say("scontrol", "-o", "show", "job").splitlines()
        jobs = [dict(w.split("=", 1) for w in line.split() if "=" in w) for line in lines]
        return sorted((job for job in jobs if "JobId" in job), key=lambda job: int(job["JobId"]))


def _say(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout


def _free_ports():
    with socket.socket() as first, socket.socket() as second:
        for each in (first, second):
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in (first, second)]


def _eventually(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True


@contextmanager
def _daemon(folder, *command):
    with (folder / f"{Path(command[0]).name}.log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _empty(cluster):
    if jobs := cluster.queued():
        _say("scancel", *jobs)
        _eventually(lambda: not cluster.queued(), 20)


@contextmanager
def running_cluster():
    """Start a cluster and point SLURM_CONF at it. Skips the test where that cannot be done."""
    search = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    programs = {name: shutil.which(name, path=search) for name in _PROGRAMS}
    if absent := [name for name, path in programs.items() if not path]:
        pytest.skip(f"no {', '.join(absent)}: install slurm-wlm and munge")
    if os.geteuid() != 0:
        pytest.skip("only root can start slurmd")
    with ExitStack() as stack:
        # pytest's own folders are too deep for a socket, and closed to others, as munge's is not.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        for name in ("state", "spool"):
            (folder / name).mkdir()
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(
            _CONFIGURATION.format(
                host=host, ports=_free_ports(), folder=folder, cpus=CPUS, megabytes=MEGABYTES
            )
        )
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        subprocess.run([programs["mungekey"], "-c", "-k", folder / "munge.key"], check=True)
        files = {"key-file": "key", "socket": "sock", "pid-file": "pid", "seed-file": "seed"}
        options = [f"--{option}={folder}/munge.{end}" for option, end in files.items()]
        daemons = [stack.enter_context(_daemon(folder, programs["munged"], "-F", *options))]
        if _eventually((folder / "munge.sock").exists, 10):
            for name in ("slurmctld", "slurmd"):
                daemons.append(stack.enter_context(_daemon(folder, programs[name], "-D")))

        def has_died():
            return len(daemons) < 3 or any(daemon.poll() is not None for daemon in daemons)

        def is_up():
            return set(_say("sinfo", "-h", "-o", "%T").split()) == {"idle"}

        if not _eventually(lambda: has_died() or is_up(), 30) or has_died():
            logs = " | ".join(path.read_text()[-300:] for path in folder.glob("*.log"))
            pytest.skip(f"SLURM did not start: {logs}")
        cluster = Cluster(folder)
        stack.callback(_empty, cluster)
        yield cluster


@pytest.fixture(scope="module")
def slurm():
    with running_cluster() as cluster:
        yield cluster
