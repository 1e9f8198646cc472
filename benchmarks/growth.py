"""How memory and time grow with a visit's length, and with the number of components.

python -m benchmarks.growth [limits] [components] [length]
"""

import numpy as np
import pandas as pd

from benchmarks.studies import run_parts, show
from benchmarks.timing import MAPS_ALONE, OUT, afresh, bold_of, command_for, simulated
from lica_nipype import load_results


def limits():
    """One visit of four long runs, under --mem."""
    rows = []
    for size, n_volumes, limit in ((3, 600, "1G"), (2, 1200, "4G")):
        study = simulated(size, 1, n_visits=1, n_runs=4, n_volumes=n_volumes, repetition_time=0.8)
        run = afresh(command_for(study, "--mem", limit, level="participant"))
        rows.append((size, n_volumes, limit, run.peak_gb(), run.seconds))
    show("Four runs", pd.DataFrame(rows, columns=["mm", "volumes", "--mem", "peak GB", "seconds"]))


def components():
    """Eight people with 14 networks. The second seed shows whether those depend on it."""
    for size in (6, 3):
        study, rows, maps = simulated(size, 8, n_volumes=300, repetition_time=2.0), [], []
        for q, seed in ((20, 0), (100, 0), (100, 1))[: 2 + (size == 6)]:
            run = afresh(command_for(study, *MAPS_ALONE, "-n", q, "--random-seed", seed))
            rows.append({"-n": q, "processor s": run.cpu_seconds, "peak GB": run.peak_gb()})
            maps.append(load_results(OUT)._analysis.population())
        show(f"Maps alone at {size} mm", pd.DataFrame(rows))
        if size == 6:
            likeness = np.corrcoef(maps[1][:14], maps[2])[:14, 14:].max(axis=1)
            print(f"The worst of 14 networks between seeds: r = {likeness.min():.4f}")


def length():
    """The default run of eight people at two visits, at 3 mm."""
    rows = []
    for n_volumes in (120, 1200):
        study = simulated(3, 8, n_visits=2, n_volumes=n_volumes, repetition_time=1.5)
        run = afresh(command_for(study), bold_of(study))
        reducing = run.when(".gather") - run.when("Reference levels")
        rows.append({"volumes": n_volumes, "seconds": run.seconds, "reducing": reducing})
    show("Longer runs", pd.DataFrame(rows))


if __name__ == "__main__":
    run_parts(limits, components, length)
