"""What --dry-run expects beside what a run takes, in studies of different shapes.

python -m benchmarks.forecasts [NUMBER ...]

`benchmarks.scale` does the same for thousands of people.
"""

import shutil
import sys

import pandas as pd

from benchmarks.studies import ds000220_folder, show
from benchmarks.timing import OUT, afresh, command_for, forecast, gigabytes_in, long_runs, simulated

UNTOUCHED = "--nuisance-regressors", "none", "--disable-bandpass-filter", "--smoothing", 0
STUDIES = {
    "48 scans at 3 mm": lambda: [simulated(3)],
    "72 scans at 6 mm, -n auto": lambda: [simulated(6, 24), "-n", "auto"],
    "32 long runs at 2 mm, --mem 2G": lambda: [long_runs(), "--mem", "2G"],
    "24 scans at 3 mm, -n 100": lambda: [
        *(simulated(3, 8, n_volumes=300, repetition_time=2.0), "-n", 100)
    ],
    "24 CIFTI scans, smoothed": lambda: [
        *(simulated(2, 8, "cifti"), "--file-format", "cifti", "--smoothing", 6)
    ],
    "ds000220": lambda: [ds000220_folder(), *UNTOUCHED],
    "48 scans at 3 mm, 8 processes": lambda: [simulated(3), "--nprocs", 8],
    "48 scans at 3 mm, --mem 1G": lambda: [simulated(3), "--mem", "1G"],
}


def compare(name):
    shutil.rmtree(OUT, ignore_errors=True)
    expected = forecast(command := command_for(*STUDIES[name]()))
    run = afresh(command)
    measured = {"seconds": run.seconds, "peak GB": run.peak_gb(), "disk GB": gigabytes_in(OUT)}
    return {"study": name} | expected | measured


if __name__ == "__main__":
    names = [list(STUDIES)[int(number) - 1] for number in sys.argv[1:]] or STUDIES
    show("Expected, and measured", pd.DataFrame(map(compare, names)))
