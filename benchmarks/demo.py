"""Whether the demo's change is found under other seeds: `python -m benchmarks.demo`."""

import json
import shutil
from pathlib import Path

import pandas as pd

from benchmarks.studies import SCRATCH, show
from benchmarks.timing import LICA, measure
from lica_nipype import load_results
from lica_nipype.simulate import simulate, write_study

SETTINGS = Path(__file__).parents[1] / "bids_examples/demo/code/simulation.json"

if __name__ == "__main__":
    options, folder, rows = json.loads(SETTINGS.read_text()), SCRATCH / "demo", {}
    del options["generated_by"]
    for seed in range(1, 6):
        shutil.rmtree(folder, ignore_errors=True)
        write_study(simulate(**options | {"seed": seed}), folder / "study", 2)
        analysis = ["--formula", "group + age", "-w", folder / "work", "--no-report"]
        measure([*LICA, folder / "study", folder / "out", "group", *analysis])
        results = load_results(folder / "out")
        first = results.findings.query("measure == 'region'").iloc[0]
        rows[seed] = {
            "networks": len(results.component_names),
            "warnings": len(results.description["Warnings"]),
            **first[["contrast", "anatomy", "effect", "p_study", "robust"]],
        }
    show("The strongest region", pd.DataFrame(rows).T)
