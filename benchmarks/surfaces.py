"""The tests of maps on all 91,282 grayordinates: `python -m benchmarks.surfaces [null] [power]`."""

from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks import planting, studies
from benchmarks.changes import Planter
from benchmarks.planting import DECLINE, sides

METHODS = "patches", "voxel", "cluster-mass", "tfce"
SHAPES = {"part": 0.6, "spreading": 0.3, "joining": 0.15}


@cache
def fitted(seed):
    sizes = {"n_subjects": 16, "n_networks": 3, "n_volumes": 100}
    arrays = studies.denoised(planting.simulated(seed, file_format="cifti", **sizes))
    return arrays.table, arrays.fit(3, formula="group")


def corrected(analysis, method, networks, seed):
    options = {"fwe_method": method, "test_components": networks, "random_seed": seed}
    return analysis.test(DECLINE, 99, **options).p_fwe


def null(n_studies=2, n_labellings=50):
    rows, rng = [], np.random.default_rng(0)
    for table, analysis in map(fitted, range(n_studies)):
        for _ in range(n_labellings):
            own, row = analysis.under(planting.shuffled(table, rng)), {}
            for method in METHODS:  # TFCE is slow, so it is tried on one network.
                networks = (1 + len(rows) % 3,) * (method == "tfce")
                row[method] = corrected(own, method, networks, len(rows)).min() < 0.0501
            rows.append(row | {"regions": own.table("regions", DECLINE).p_fwe.min() < 0.05})
    planting.summarise("The share of analyses with a false positive", rows)


def power(n_studies=2, n_labellings=15):
    """Each change is added to the maps of a finished fit, and its network alone is tested."""
    rows, rng = [], np.random.default_rng(1)
    for table, analysis in map(fitted, range(n_studies)):
        maps, places = analysis.fit.unmixed, analysis.mask.geometry.places
        for shape, size in [*SHAPES.items()] * n_labellings:
            labels, planter = (
                planting.shuffled(table, rng),
                Planter(None, maps.mean(0), rng, places),
            )
            change = getattr(planter, shape)(size)
            added = sides(labels)[2][:, None, None] * change.of(change.usual)
            own = replace(analysis, fit=replace(analysis.fit, unmixed=maps + added.astype("f4")))
            own, networks = own.under(labels), (planter.network + 1,)
            found = {x: corrected(own, x, networks, len(rows))[change.where].min() for x in METHODS}
            rows.append({"shape": shape} | {x: p < 0.0501 for x, p in found.items()})
    planting.summarise("The share of changes found", rows, ("shape",))


if __name__ == "__main__":
    studies.run_parts(null, power)
