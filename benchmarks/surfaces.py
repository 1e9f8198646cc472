"""Family-wise error on all 91,282 grayordinates: `python -m benchmarks.surfaces`.

Nothing is planted. The fit never sees groups or visits, so each study is labelled many times.
"""

import warnings

import numpy as np

from benchmarks import planting, studies
from benchmarks.planting import DECLINE
from lica_nipype.arrays import threads


def null(n_studies=2, n_labellings=50):
    rows, rng = [], np.random.default_rng(0)
    for seed in range(n_studies):
        sizes = {"n_subjects": 16, "n_networks": 3, "n_volumes": 100}
        arrays = studies.denoised(planting.simulated(seed, file_format="cifti", **sizes))
        analysis = arrays.fit(3, formula="group")
        for _ in range(n_labellings):
            own, row = analysis.under(planting.shuffled(arrays.table, rng)), {}
            # TFCE is slow, so it is tried on one network.
            for method in ("voxel", "cluster-mass", "tfce"):
                networks = (1 + len(rows) % 3,) * (method == "tfce")
                options = {"fwe_method": method, "test_components": networks}
                test = own.test(DECLINE, 99, random_seed=len(rows), **options)
                row[method] = test.p_fwe.min() < 0.0501
            rows.append(row | {"regions": own.table("regions", DECLINE).p_fwe.min() < 0.05})
    planting.summarise("The share of analyses with a false positive", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threads(2):
        null()
