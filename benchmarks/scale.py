"""The default run on 1,000 and 10,000 people, with its tests and report.

python -m benchmarks.scale [PEOPLE ...]

The visits are links to the reductions of 200 simulated people on a 16 mm grid, so that the disk
suffices. The first size is also run with --networks. It all takes about a quarter of an hour.
"""

import json
import os
import shutil
import sys

import numpy as np
import pandas as pd

from benchmarks.studies import SCRATCH, show
from benchmarks.timing import LICA, forecast, gigabytes_in, measure, megabytes
from lica_nipype.simulate import simulate, write_study

SOURCE, OUT = SCRATCH / "coarse", SCRATCH / "many"
OPTIONS = ["-n", 8, "--formula", "group + age", "--mem", "4G", "-w", SCRATCH / "work"]


def source():
    if not (SOURCE / "out").exists():
        write_study(simulate(n_subjects=200, voxel_size=16, dropout=0), SOURCE / "study", 2)
        measure([*LICA, SOURCE / "study", SOURCE / "out", "group", *OPTIONS])
    return SOURCE / "out"


def repeat(n_people):
    """Lay the source's reductions out again and again, under new names and random covariates."""
    shutil.rmtree(OUT, ignore_errors=True)
    people = [sorted(x.glob("*/func/*PCA*")) for x in sorted(source().glob("sub-*/"))]
    names = [f"sub-{number:05d}" for number in range(n_people)]
    for number, name in enumerate(names):
        for path in people[number % len(people)]:
            old = path.name.partition("_")[0]
            copy = OUT / "out" / str(path.relative_to(source())).replace(old, name)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if not path.name.endswith("components.json"):
                os.link(path, copy)
                continue
            text = path.read_text().replace(old, name).replace(f'"{old[4:]}"', f'"{name[4:]}"')
            copy.write_text(json.dumps(json.loads(text)))
    rng = np.random.default_rng(0)
    columns = {"group": rng.choice(["a", "b"], n_people), "age": rng.normal(70, 6, n_people)}
    (OUT / "tables").mkdir()
    table = pd.DataFrame({"participant_id": names} | columns)
    table.to_csv(OUT / "tables/participants.tsv", sep="\t", index=False)


def run(desc, *options):
    command = [*LICA, OUT / "tables", OUT / "out", "group", *OPTIONS, "--desc", desc, *options]
    reductions = megabytes((OUT / "out").glob("sub-*/*/func/*PCA*")) / 1024
    before, expected = gigabytes_in(OUT / "out"), forecast(command)
    found = measure(command, 1)
    print(
        *(
            f"{at:.0f} {line[9:90]}"
            for at, line in found.lines
            if "Finished" in line and "sub_" not in line
        ),
        sep="\n",
    )
    return {
        "seconds": found.seconds,
        "core-seconds": found.cpu_seconds,
        "peak GB": found.peak_gb(),
        "report MB": megabytes([OUT / f"out/desc-{desc}_report.html"]),
        "disk GB": gigabytes_in(OUT / "out") - before + reductions,
        "values GB": megabytes(OUT.glob(f"out/tpl-*/func/*_desc-{desc}_values.tsv")) / 1024,
    } | expected


if __name__ == "__main__":
    rows = []
    for turn, size in enumerate(map(int, sys.argv[1:] or [1000, 10_000])):
        repeat(size)
        rows.append({"people": size, "networks": "own"} | run("lica", "-v"))
        if turn == 0:
            fixed = run("fixed", "--networks", source(), "-v")
            rows.append({"people": size, "networks": "fixed"} | fixed)
        show("The group stage", pd.DataFrame(rows))
