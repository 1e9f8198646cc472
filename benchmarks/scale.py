"""Time and memory as studies grow. Large studies are links to the files of a small one.

python -m benchmarks.scale [growth] [fine] [thousand]
"""

import json
import os
import shutil
import sys

import pandas as pd

from benchmarks.studies import SCRATCH, show
from benchmarks.timing import LICA, PLAIN, measure, simulated

OUT, LINKED = SCRATCH / "out", SCRATCH / "linked"


def repeat(source, target, n_subjects):
    """Lay the people of `source` out again and again under new names, in two groups."""
    shutil.rmtree(target, ignore_errors=True)
    people = sorted(source.glob("sub-*/"))
    for number in range(n_subjects):
        person, name = people[number % len(people)], f"sub-{number:04d}"
        for path in person.glob("*/func/*"):
            copy = target / str(path.relative_to(source)).replace(person.name, name)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix == ".json":
                text = path.read_text().replace(person.name, name)
                content = json.loads(
                    text.replace(f'"sub": "{person.name[4:]}"', f'"sub": "{name[4:]}"')
                )
                copy.write_text(json.dumps(content))
            else:
                os.link(path, copy)
    groups = {"participant_id": [f"sub-{n:04d}" for n in range(n_subjects)]}
    groups["group"] = [
        "ab"[n // len(people) % 2 if n_subjects > 2 * len(people) else n % 2]
        for n in range(n_subjects)
    ]
    pd.DataFrame(groups).to_csv(target / "participants.tsv", sep="\t", index=False)
    return target


def run(data, *options, level="group", fresh=True):
    if fresh:
        shutil.rmtree(OUT, ignore_errors=True)
    found = measure(
        [*LICA, data, OUT, level, *PLAIN, "--upper-bpf", 0.1, "-w", SCRATCH / "work", *options]
    )
    sizes = [
        line.partition("components to ")[2] for _, line in found.lines if "components to " in line
    ]
    sweeps = [line.split()[-2] for _, line in found.lines if "blind-em ran" in line]
    return {
        "size": "".join(sizes),
        "sweeps": "".join(sweeps),
        "seconds": found.seconds,
        "peak GB": found.peak_gb(),
    }


def growth():
    small = simulated(6.45) / "derivatives/fmriprep"
    rows = [run(repeat(small, LINKED, n_subjects)) for n_subjects in (16, 160)]
    show(
        "Ten times the scans, and ten times the voxels", pd.DataFrame([*rows, run(simulated(3.0))])
    )


def fine():
    data = repeat(simulated(2.0, n_subjects=4) / "derivatives/fmriprep", LINKED, 51)
    show("The paper's size at 2 mm", pd.DataFrame([run(data)]))


def thousand():
    """The group stage alone, from stored reductions that together exceed its memory."""
    run(simulated(5.0), level="participant")
    shutil.rmtree(LINKED, ignore_errors=True)
    OUT.rename(LINKED)
    repeat(LINKED, OUT, 1000)
    (SCRATCH / "tables").mkdir(exist_ok=True)
    (OUT / "participants.tsv").replace(SCRATCH / "tables/participants.tsv")
    show(
        "1,000 people within --mem 4G",
        pd.DataFrame([run(SCRATCH / "tables", "--mem", "4G", fresh=False)]),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, fine, thousand)}
    for name in sys.argv[1:] or parts:
        parts[name]()
    for folder in (OUT, LINKED):
        shutil.rmtree(folder, ignore_errors=True)
