"""Whether --spectrum finds a network that slows, and holds its level in uneven scans.

python -m benchmarks.spectrum [simulated] [real]
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks import planting, studies
from benchmarks.planting import CHANGE, DECLINE, sides, summarise
from lica_nipype.simulate.randomness import autoregress
from lica_nipype.stats.models.findings import findings_table

SIZE = {"voxel_size": 10, "n_subjects": 72}
POOR = {"half as long": {"poor_length": 0.5}, "twice as noisy": {"poor_noise": 2}}
QUICK = {"n_restarts": 1, "formula": "group"}


def slowed(scan, memory=0.9):
    """The scan with its first network's time course low-passed, at the same amplitude."""
    old = scan.courses[:, :1]
    autoregress(new := old.copy(), memory)
    change = (new * old.std() / new.std() - old) @ scan.maps[:1]
    return scan.changed(lambda series: series + change * series.mean(axis=0) / 1000)


def scores(analysis, expression=CHANGE):
    table = analysis.table("spectrum", expression, spectrum=True, n_permutations=0)
    return {"p < 0.05": (table.p < 0.05).mean(), "mean effect": table.effect.mean()}


def _drawn(arrays, rng):
    """A study of 12 people from each group."""
    people = arrays.table[::2].groupby("group").sample(12, random_state=rng).participant_id
    return arrays.only(arrays.table.participant_id.isin(people).to_numpy())


def _finds_slowing(arrays):
    analysis = arrays.fit(8, **QUICK, spectrum=True, n_permutations=299)
    network = studies.match(arrays.maps.mean(axis=0), analysis.components)[0][0]
    found = findings_table(analysis.families).query("p_study < 0.05")
    is_own = found.name.str.contains(analysis.model.names[network])
    kinds = found.measure.where(is_own, "of other networks")
    effect = analysis.table("spectrum", DECLINE, n_permutations=0).effect[network]
    asked = "spectrum", "strength", "connectivity", "region", "cluster", "of other networks"
    return {x: (kinds == x).any() for x in asked} | {"effect": effect}


def simulated(n_pools=10, n_drawn=20):
    """Studies of 24 are drawn from pools of 72."""
    nulls, rows = [], []
    for seed in range(9500, 9500 + n_pools):
        rng, even = np.random.default_rng(seed), studies.denoised(planting.simulated(seed, **SIZE))
        visit, _, both = sides(even.table)
        for name, options in POOR.items():
            poor = planting.simulated(seed, poor_visit=2, **SIZE | options)
            pool = even.mixed(studies.denoised(poor, visit, min_time=0), visit)
            drawn = (_drawn(pool, rng).fit(8, **QUICK) for _ in range(n_drawn))
            nulls += [{"second visit": name, "pool": seed} | scores(x) for x in drawn]
        pool = even.mixed(replace(even, scans=list(map(slowed, even.scans))), both)
        rows += [_finds_slowing(_drawn(pool, rng)) for _ in range(n_drawn // 2)]
    by_pool = pd.DataFrame(nulls).groupby(["second visit", "pool"]).mean().reset_index(0)
    summarise("Simulated, nothing planted; a row is a pool", by_pool, ("second visit",))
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
