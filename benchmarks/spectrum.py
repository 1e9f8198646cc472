"""Whether --spectrum finds a network that slows, and holds its level in uneven scans.

python -m benchmarks.spectrum [simulated] [real]
"""

from dataclasses import replace

import numpy as np

from benchmarks import planting, studies
from benchmarks.planting import CHANGE, DECLINE, sides, summarise
from lica_nipype.simulate.randomness import autoregress
from lica_nipype.stats.models.findings import findings_table

SIZE = {"voxel_size": 10}
POOR = {
    "half as long": {"poor_length": 0.5},
    "1.5 times as noisy": {"poor_noise": 1.5},
    "twice as noisy": {"poor_noise": 2},
}


def slowed(scan, memory=0.9):
    """The scan with its first network's time course low-passed, at the same amplitude."""
    old = scan.courses[:, :1]
    autoregress(new := old.copy(), memory)
    change = (new * old.std() / new.std() - old) @ scan.maps[:1]
    return scan.changed(lambda series: series + change * series.mean(axis=0) / 1000)


def scores(analysis, expression=CHANGE):
    table = analysis.table("spectrum", expression, spectrum=True, n_permutations=0)
    return {"p < 0.05": (table.p < 0.05).mean(), "mean effect": table.effect.mean()}


def simulated(n_studies=25):
    nulls, rows = [], []
    for seed in range(9500, 9500 + n_studies):
        even = studies.denoised(planting.simulated(seed, **SIZE))
        visit, _, both = sides(even.table)
        for name, options in POOR.items():
            poor = planting.simulated(seed, poor_visit=2, **SIZE | options)
            arrays = even.mixed(studies.denoised(poor, visit), visit)
            nulls.append(
                {"second visit": name} | scores(arrays.fit(8, n_restarts=1, formula="group"))
            )
        arrays = replace(even, scans=list(map(slowed, even.scans)))
        analysis = even.mixed(arrays, both).fit(
            8, n_restarts=1, formula="group", spectrum=True, n_permutations=299
        )
        network = studies.match(even.maps.mean(axis=0), analysis.components)[0][0]
        found = findings_table(analysis.families).query("p_study < 0.05")
        is_it = (found.measure == "spectrum") & (found.name == analysis.model.names[network])
        effect = analysis.table("spectrum", DECLINE, n_permutations=0).effect[network]
        rows.append({"found": is_it.any(), "another finding": (~is_it).any(), "effect": effect})
    summarise("Simulated, nothing planted", nulls, ("second visit",))
    summarise("Simulated, a network slows", rows)


def real(n_studies=12):
    rows, rng = [], np.random.default_rng(0)

    def noisier(series):
        return series + 0.5 * series.std(axis=0) * rng.standard_normal(series.shape, "f4")

    for _ in range(n_studies):
        arrays = replace(planting.real(), table=planting.shuffled(planting.real().table, rng))
        for name, change in (("half as long", planting.either_half(rng)), ("noisier", noisier)):
            own = arrays.changed(change, sides(arrays.table)[0])
            analysis = own.fit(planting.REAL_NETWORKS, formula="group", n_restarts=2)
            rows.append({"second visit": name} | scores(analysis))
    summarise("ds000220, nothing planted", rows, ("second visit",))


if __name__ == "__main__":
    studies.run_parts(simulated, real)
