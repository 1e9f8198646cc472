"""The default command beside the peer, each stage beside its floor, and CIFTI beside volumes.

python -m benchmarks.speed [whole] [long] [cifti]

Contenders take turns on the same files and two cores. Each figure is the median of three, but for
`long`, whose peer takes a quarter of an hour.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from benchmarks.studies import SCRATCH, show
from benchmarks.timing import (
    LICA,
    MAPS_ALONE,
    OUT,
    afresh,
    bold_of,
    command_for,
    long_runs,
    measure,
    megabytes,
    simulated,
)
from lica_nipype import load_results
from lica_nipype.arrays import parallel_each, threads
from lica_nipype.compression import open_stream
from lica_nipype.model.patches import patches_of

STAGES = {
    "start-up and checks": "Reference levels",
    "denoise and reduce": ".gather",
    "whiten, start and align": "blind-em ran",
    "estimate, write visits": "group_wf.fit",
    "test, check, write the group": "group_wf.inference",
    "report": "group_wf.report",
}
Q, REPEATS = 14, 3


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def reading(paths):
    """The time to decompress files, on two threads."""

    def inflate(path):
        with open_stream(path, is_read_whole=True) as stream:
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


def copying(paths):
    """The time to write these files' bytes anew."""
    contents, target = [path.read_bytes() for path in paths], SCRATCH / "copy"
    with target.open("wb") as file:
        taken = seconds(lambda: file.writelines(contents))
    target.unlink()
    return taken


def importing(modules):
    return measure([sys.executable, "-c", f"import {modules}"]).seconds


def floors(inputs):
    """What each stage cannot avoid: its imports, reading and writing, and its least products."""
    results, stored = load_results(OUT), list(OUT.glob("sub-*/*/func/*PCA_components.nii.gz"))
    n_scans, q, n_voxels = results._stored.fit.unmixed.shape
    sweeps, n_contrasts = results.description["Convergence"]["Iterations"], len(results.contrasts)
    n_patches = patches_of(results._stored.mask.geometry).weights.shape[0]
    visits = [*OUT.glob("sub-*/*/func/*lica_components.nii.gz"), *OUT.glob("tpl*/*/*unmixed.npy")]
    n_people = results.design.participant_id.nunique()
    least = (
        importing("bids, nibabel, nipype, pandas, scipy.ndimage"),
        reading(inputs),
        reading(stored) + products(q, 2 * q, n_voxels, 2 * sweeps * n_scans),
        products(q, 2 * q, n_voxels, n_scans) + copying(visits),
        products(n_people, n_scans, n_voxels, q * n_contrasts)
        + products(1000, n_people, n_patches, 3 * q * n_contrasts)
        + copying(OUT.glob("tpl*/*/*_statmap.nii.gz")),
        importing("matplotlib.figure") - importing("numpy") + copying(OUT.glob("figures/*/*")),
    )
    return dict(zip(STAGES, least, strict=True))


def beside_the_peer(data, repeats):
    inputs, rows = bold_of(data), []
    print(f"{len(inputs)} runs, {megabytes(inputs):.0f} MB")
    peer = [sys.executable, "-m", "benchmarks.peer", data / "derivatives/fmriprep", OUT, "-n", Q]
    for _ in range(repeats):
        runs = {
            "the peer": afresh(peer, inputs),
            "maps alone": afresh(command_for(data, *MAPS_ALONE), inputs),
        }
        runs["the default run"] = run = afresh(command_for(data), inputs)
        ends, least = [0, *map(run.when, STAGES.values())], floors(inputs)
        for name, start, stop in zip(STAGES, ends, ends[1:], strict=False):
            rows.append((name, stop - start, run.peak_gb(start, stop), least[name], None))
        runs["a new contrast"] = measure(
            command_for(data, "--contrast", "new: [session=2] - [session=1]")
        )
        for name, own in runs.items():
            ratio = runs["the peer"].seconds / own.seconds
            rows.append((name, own.seconds, own.peak_gb(), None, ratio))
    table = pd.DataFrame(rows, columns=["run", "seconds", "peak GB", "floor", "times as fast"])
    by_run = table.groupby("run", sort=False)
    show("Medians", by_run.median().join(by_run["times as fast"].agg(["min", "max"])))


def whole():
    beside_the_peer(simulated(3.0), REPEATS)
    print(f"--help: {min(measure([*LICA, '--help']).seconds for _ in range(3)):.2f} s")


def long():
    beside_the_peer(long_runs(), 1)


def cifti():
    """Voxels of 2.745 mm give about as many as there are grayordinates."""
    commands = {
        "volumes": command_for(simulated(2.745, 8)),
        "CIFTI": command_for(simulated(2, 8, "cifti"), "--file-format", "cifti"),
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
    parts = {part.__name__: part for part in (whole, long, cifti)}
    for name in sys.argv[1:] or parts:
        parts[name]()
