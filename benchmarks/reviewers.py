"""Variants, reliability and power.

python -m benchmarks.reviewers [demo] [strangers] [power]
"""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import planting, studies
from benchmarks.planting import summarise
from lica_nipype import load_results
from lica_nipype.analysis.power import Pilot
from lica_nipype.stats.measures.reliability import reliability_table
from lica_nipype.stats.models.findings import findings_table

CONTRAST, SIZES, POOL = "patientVscontrolChangeTo2", (24, 48, 96), 192
FALLS = {"region": -0.25, "strength": -0.2}


def demo():
    """The demo's planted change in two variants, and its network by name under other settings."""
    tools, recipe = Path(sys.executable).parent, "bids_examples/demo/code/simulation.json"
    with TemporaryDirectory() as folder:
        study, out = f"{folder}/study", f"{folder}/out"
        subprocess.run([tools / "lica-simulate", study, "--config-file", recipe], check=True)

        def run(*options):
            usual = "--formula", "group + age", "--no-report", "-w", f"{folder}/work"
            command = [tools / "lica-nipype", study, out, "group", *usual, *options]
            subprocess.run(command, check=True, capture_output=True)
            return load_results(out)

        results = run("--vary", "n-components=12,30", "--vary", "nuisance-regressors=acompcor,24P")
        keys = ["contrast", "measure", "name"]
        table = results.sensitivity.join(results.findings.set_index(keys).effect.rename("of"), keys)
        studies.show("Variants", table.assign(kept=table.effect / table.of))
        for options in ("-n 8", "-n 12", "--nuisance-regressors acompcor"):
            found = run("--test-components", "default mode", *options.split()).findings
            studies.show(options, found.query("p_study < 0.05").drop(columns="caveat"))


def strangers(n_studies=10):
    """Mean ICCs, with people's own second scans and with the next person's."""
    drawn = (studies.denoised(planting.simulated(x, voxel_size=10)) for x in range(n_studies))
    rows = []
    for name, q, many in (("simulated", 8, drawn), ("ds000220", 14, [planting.real()])):
        for arrays in many:
            order = np.arange(len(arrays.scans))
            order[1::2] = np.roll(order[1::2], 1)
            swapped = replace(arrays, scans=[arrays.scans[index] for index in order])
            for whose, own in (("own", arrays), ("a stranger's", swapped)):
                analysis = own.fit(q, formula="group", n_restarts=1)
                table = reliability_table(analysis.model, analysis.settings.testing)
                means = table.groupby("measure").icc.mean().to_dict()
                rows.append({"data": name, "second scan": whose} | means)
    summarise("Intraclass correlations", rows, ("data", "second scan"))


def _studies_in(arrays, size):
    """Disjoint studies of one size, each with equal groups."""
    people = arrays.table.drop_duplicates("participant_id")
    numbers = people.groupby("group").cumcount() // (size // 2)
    of_scan = arrays.table.participant_id.map(
        dict(zip(people.participant_id, numbers, strict=True))
    )
    return (arrays.only((of_scan == n).to_numpy()) for n in range(POOL // size))


def _changed_region(analysis, network, changed):
    """The name of the region that holds most of the change, or None if no region holds any."""
    regions = analysis.fit.regions
    overlaps = regions.count(changed) * (regions.components == network)
    return regions.names(analysis.model.names)[overlaps.argmax()] if overlaps.any() else None


def power(n_pools=20):
    """Each pool of people gives studies of every size, and its first study of 24 is a pilot."""
    rows = []
    effects = {"effect": -FALLS["region"], "strength_effect": 1 - np.exp(FALLS["strength"])}
    for seed in range(9600, 9600 + n_pools):
        study = planting.simulated(seed, n_subjects=POOL, voxel_size=10, dropout=0.15, **effects)
        pool = studies.denoised(study)
        for size in SIZES:
            for number, arrays in enumerate(_studies_in(pool, size)):
                analysis = arrays.fit(8, formula="group", n_restarts=1, n_permutations=399)
                first, second = studies.match(study.population_maps, analysis.components)[0][:2]
                region = _changed_region(analysis, first, study.changed[0])
                names = {"region": region, "strength": analysis.model.names[second]}
                found = findings_table(analysis.families).query("p_study < 0.05")
                found = set(found[["contrast", "measure", "name"]].itertuples(False, None))
                for kind, name in names.items():
                    rows.append(
                        {
                            "measure": kind,
                            "people": size,
                            "measured": (CONTRAST, kind, name) in found,
                        }
                    )
                if (size, number) == (SIZES[0], 0):
                    rows += _predicted(analysis, names)
    summarise("Power", rows, ("measure", "people"))


def _predicted(analysis, names):
    own = analysis.settings
    pilot = Pilot(analysis.model, analysis.mask, own.testing, own.questions)
    for kind, name in names.items():
        powers = pilot.power(CONTRAST, kind, name, SIZES, FALLS[kind]) if name else ()
        for size, x in zip(SIZES, powers, strict=False):
            yield {"measure": kind, "people": size, "predicted": x}


if __name__ == "__main__":
    studies.run_parts(demo, strangers, power)
