"""Family-wise error on all 91,282 grayordinates: `python -m benchmarks.surfaces`.

Nothing is planted. The fit never sees groups or visits, so each study is labelled many times.
"""

import warnings

import numpy as np

from benchmarks import planting, studies
from lica_nipype.arrays import threads
from lica_nipype.settings import Testing
from lica_nipype.stats.contrasts import make_contrast


def null(n_studies=5, n_labellings=40):
    rows, rng = [], np.random.default_rng(0)
    for seed in range(n_studies):
        sizes = {"n_subjects": 16, "n_networks": 3, "n_volumes": 100}
        arrays = studies.denoised(planting.simulated(seed, file_format="cifti", **sizes))
        model, geometry = arrays.fit(3), arrays.geometry
        for _ in range(n_labellings):
            own = studies.redesigned(
                model, planting.shuffled(arrays.table, rng), "group"
            )._group_model
            contrast, row = make_contrast(own.design, "c", planting.DECLINE), {}
            # TFCE is slow, so it is tried on one network.
            for method, networks in {
                "voxel": (),
                "cluster-mass": (),
                "tfce": (1 + len(rows) % 3,),
            }.items():
                options = {"fwe_method": method, "test_components": networks}
                settings = Testing(n_permutations=99, random_seed=len(rows), **options)
                row[method] = own.test(contrast, settings, geometry).p_fwe.min() < 0.0501
            rows.append(
                row | {"regions": own.regions(contrast, Testing()).table.p_fwe.min() < 0.05}
            )
    planting.summarise("The share of analyses with a false positive", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threads(2):
        null()
