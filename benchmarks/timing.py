"""Running a command while watching its time and the memory of all its processes."""

import os
import re
import shutil
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, field

import psutil

from benchmarks.studies import SCRATCH
from lica_nipype.simulate import simulate, write_study

LICA = [sys.executable, "-m", "lica_nipype"]
OUT, WORK = SCRATCH / "out", SCRATCH / "work"
MAPS_ALONE = ["--n-permutations", 0, "--no-report"]
PLAIN = ["-n", 14, "--formula", "group", *MAPS_ALONE]


@dataclass
class Measured:
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    lines: list = field(default_factory=list)
    """(seconds, text) for each line printed."""
    memory: list = field(default_factory=list)
    """(seconds, GB): the proportional set size, summed over processes."""

    def peak_gb(self, start=0.0, stop=float("inf")):
        return max((gb for at, gb in self.memory if start <= at <= stop), default=float("nan"))

    def when(self, text):
        return next(at for at, line in self.lines if text in line)


def _memory_gb(process):
    total = 0
    for each in [process, *process.children(recursive=True)]:
        total += each.memory_full_info().pss
    return total / 2**30


def measure(command, interval=0.1):
    found, before, start = Measured(), os.times(), time.perf_counter()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with psutil.Popen(list(map(str, command)), **pipes) as process:
        done = threading.Event()

        def watch():
            while not done.wait(interval):
                try:
                    found.memory.append((time.perf_counter() - start, _memory_gb(process)))
                except psutil.Error:
                    continue

        watcher = threading.Thread(target=watch)
        watcher.start()
        found.lines = [(time.perf_counter() - start, line.rstrip()) for line in process.stdout]
        status = process.wait()
        done.set()
        watcher.join()
    found.seconds = time.perf_counter() - start
    found.cpu_seconds = sum(os.times()[2:4]) - sum(before[2:4])
    if status:
        raise RuntimeError("\n".join(line for _, line in found.lines))
    return found


def megabytes(paths):
    return sum(path.stat().st_size for path in paths if path.is_file()) / 2**20


def gigabytes_in(folder):
    """The size of an output folder, without the hidden links to its files."""
    return (
        megabytes(x for x in folder.rglob("*") if ".lica" not in x.parts or x.suffix == ".npz")
        / 1024
    )


def forecast(command):
    """What --dry-run expects of a command."""
    text = "\n".join(line for _, line in measure([*command, "--dry-run"]).lines)
    time, unit, memory, disk = re.search(
        r"time: about (\S+) (\w+).*\n.*memory: (\S+).*\n.*disk: (\S+)", text
    ).groups()
    seconds = float(time) * {"s": 1, "min": 60, "h": 3600}[unit]
    return {"expected s": seconds, "expected GB": float(memory), "expected disk": float(disk)}


def simulated(voxel_size, n_subjects=16, file_format="nifti", **changes):
    """Two groups at three visits of 140 volumes, with 14 networks. Kept for the next run."""
    labels = [f"{name[2:]}{value}" for name, value in changes.items() if name.startswith("n_")]
    labels += ["cifti"] * (file_format == "cifti")
    folder = SCRATCH / "-".join([f"study-{n_subjects}-{voxel_size:g}mm", *labels])
    if not folder.exists():
        options = {
            "n_networks": 14,
            "n_volumes": 140,
            "repetition_time": 3.0,
            "dropout": 0,
            "dummy_scans": 4,
            "file_format": file_format,
        }
        study = simulate(n_subjects=n_subjects, voxel_size=voxel_size, **options | changes)
        write_study(study, folder, n_threads=2)
    return folder


def long_runs():
    """Eight people at two visits, each of two runs of 400 volumes at 2 mm."""
    return simulated(2, 8, n_visits=2, n_runs=2, n_volumes=400, repetition_time=0.8)


def afresh(command, inputs=()):
    """Time a command with its `inputs` in the page cache, and no earlier run's writes pending."""
    for folder in (OUT, WORK):
        shutil.rmtree(folder, ignore_errors=True)
    os.sync()
    for path in inputs:
        path.read_bytes()
    return measure(command)


def bold_of(study):
    return sorted(study.glob("derivatives/fmriprep/sub-*/*/func/*_bold*.nii*"))


def command_for(study, *options, level="group"):
    """The default run at q = 14. Later `options` win."""
    return [*LICA, study, OUT, level, "-n", 14, "--formula", "group", "-w", WORK, "-v", *options]
