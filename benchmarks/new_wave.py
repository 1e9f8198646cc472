"""What it costs to add a tenth more scans to a study with fixed networks.

python -m benchmarks.new_wave [VOXEL_MM]

Tests and the report are left aside: the time is that of the log up to the end of the fit.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from lica_nipype.simulate import simulate, write_study


def seconds(study, out, n_people, *options):
    command = [sys.executable, "-m", "lica_nipype", study, out, "group", "-w", f"{out}-work", "-v"]
    command += [
        "--participant-label",
        *range(1, n_people + 1),
        "--n-permutations",
        0,
        "--no-report",
    ]
    start, found = time.perf_counter(), None
    with subprocess.Popen(map(str, [*command, *options]), stderr=subprocess.PIPE, text=True) as run:
        for line in run.stderr:
            if "group_wf.fit" in line and "Finished" in line and found is None:
                found = time.perf_counter() - start
    assert run.returncode == 0
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        size = float(sys.argv[1]) if sys.argv[1:] else 3
        study = write_study(simulate(n_subjects=55, dropout=0, voxel_size=size), folder / "study")
        seconds(study, folder / "sample", 6, "-n", 8)
        for n_people in (50, 55):
            took = seconds(study, folder / "all", n_people, "--networks", folder / "sample")
            print(f"{3 * n_people} scans: {took:.1f} s")
