"""The default command beside the peer, each stage beside its floor, and CIFTI beside volumes.

python -m benchmarks.speed [whole] [cifti]

Contenders take turns on the same files and two cores. Each figure is the median of three.
"""

import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from isal import igzip

from benchmarks.studies import SCRATCH, show
from benchmarks.timing import LICA, PLAIN, forecast, gigabytes_in, measure, megabytes, simulated
from lica_nipype import load_results
from lica_nipype.arrays import parallel_each, threads
from lica_nipype.stats.checks.verdicts import MOTION, VOLUMES, Checks
from lica_nipype.stats.design.standard import standard_contrasts

OUT, WORK = SCRATCH / "out", SCRATCH / "work"
STAGES = {
    "start-up and checks": "Reference levels",
    "denoise and reduce": ".gather",
    "whiten, start and align": "blind-em ran",
    "estimate, write visits": "group_wf.fit",
    "test, check, write the group": "group_wf.inference",
    "report": "group_wf.report",
}
Q, REPEATS = 14, 3


def default(data, *options):
    return [*LICA, data, OUT, "group", "-n", Q, "--formula", "group", "-w", WORK, "-v", *options]


def afresh(command, inputs=()):
    """Time a command with its `inputs` in the page cache, and no earlier run's writes pending."""
    for folder in (OUT, WORK):
        shutil.rmtree(folder, ignore_errors=True)
    os.sync()
    reading(inputs)
    return measure(command)


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def reading(paths):
    """The time to decompress files, on two threads."""

    def inflate(path):
        with igzip.open(path) as stream:
            while stream.read(2**17):
                pass

    with ThreadPoolExecutor(2) as pool:
        return seconds(lambda: list(pool.map(inflate, paths)))


def products(rows, inner, columns, count):
    """The time of `count` float32 matrix products of that shape, on two threads."""
    left, right = np.ones((rows, inner), "f4"), np.ones((inner, 512), "f4")
    with threads(2):
        once = seconds(lambda: parallel_each(lambda _: [left @ right for _ in range(50)], range(8)))
    return once / 400 * count * columns / 512


def floors(inputs):
    """What each stage cannot avoid: its reading, or its least matrix products."""
    results, stored = load_results(OUT), list(OUT.glob("sub-*/*/func/*PCA_components.nii.gz"))
    n_scans, q, n_voxels = results._stored.fit.unmixed.shape
    sweeps = results.description["Convergence"]["Iterations"]
    return {
        "denoise and reduce": reading(inputs),
        "whiten, start and align": reading(stored)
        + products(q, 2 * q, n_voxels, 2 * sweeps * n_scans),
        "estimate, write visits": products(q, 2 * q, n_voxels, n_scans),
    }


def checks():
    """The verdicts' time if every family of every contrast had ten findings."""
    model = load_results(OUT)._analysis.model
    rng, n_scans = np.random.default_rng(0), len(model.design.rows)
    judge = Checks(model.design, {MOTION: rng.random(n_scans), VOLUMES: rng.random(n_scans)}).judge
    values, contrasts = (
        dict(enumerate(rng.normal(size=(10, n_scans)))),
        standard_contrasts(model.design),
    )
    with threads(2):
        return seconds(lambda: [judge(values, contrast) for contrast in 4 * contrasts])


def whole():
    data, rows = simulated(3.0), []
    inputs = sorted(data.glob("derivatives/fmriprep/sub-*/*/func/*_bold.nii.gz"))
    print(f"{len(inputs)} scans, {megabytes(inputs):.0f} MB")
    shutil.rmtree(OUT, ignore_errors=True)
    print(forecast(default(data)))
    peer = [sys.executable, "-m", "benchmarks.peer", data / "derivatives/fmriprep", OUT, "-n", Q]
    for _ in range(REPEATS):
        runs = {
            "the peer": afresh(peer, inputs),
            "maps alone": afresh(default(data, *PLAIN), inputs),
        }
        runs["the default run"] = run = afresh(default(data), inputs)
        print(
            f"Disk: {gigabytes_in(OUT):.2f} GB. The checks, at most: {checks():.2f} s", flush=True
        )
        ends, least = [0, *map(run.when, STAGES.values())], floors(inputs)
        for name, start, stop in zip(STAGES, ends, ends[1:], strict=False):
            rows.append((name, stop - start, run.peak_gb(start, stop), least.get(name)))
        runs["a new contrast"] = measure(
            default(data, "--contrast", "new: [session=2] - [session=1]")
        )
        rows += [(name, run.seconds, run.peak_gb(), None) for name, run in runs.items()]
    table = pd.DataFrame(rows, columns=["run", "seconds", "peak GB", "floor"])
    table = table.groupby("run", sort=False).median()
    show(
        "48 scans",
        table.assign(times_as_fast=table.seconds["the peer"] / table.seconds[list(runs)]),
    )
    print(f"--help: {min(measure([*LICA, '--help']).seconds for _ in range(3)):.2f} s")


def cifti():
    """Voxels of 2.745 mm give about as many as there are grayordinates."""
    commands = {
        "volumes": default(simulated(2.745, 8)),
        "CIFTI": default(simulated(2, 8, "cifti"), "--file-format", "cifti"),
    }
    commands["CIFTI, --smoothing 6"] = [*commands["CIFTI"], "--smoothing", 6]
    rows = []
    for name, command in [*commands.items()] * REPEATS:
        run = afresh(command)
        size = np.count_nonzero(load_results(OUT).mask.get_fdata())
        rows.append({"run": name, "size": size, "seconds": run.seconds, "peak GB": run.peak_gb()})
    show("24 scans", pd.DataFrame(rows).groupby("run").median())


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    parts = {part.__name__: part for part in (whole, cifti)}
    for name in sys.argv[1:] or parts:
        parts[name]()
