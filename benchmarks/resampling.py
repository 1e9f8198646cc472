"""Resampling by voxel, cluster mass and TFCE, beside nilearn and beside an earlier checkout.

python -m benchmarks.resampling [CHECKOUT]

Two groups of 24 people at one visit, a design that all can run, with one network of 70,000 smooth
voxels on two cores. Each figure is the median of three, in milliseconds for a resample. Compiled
code is loaded beforehand.
"""

import os
import subprocess
import sys
import time
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage, special

METHODS = {"voxel": 2000, "cluster-mass": 1000, "tfce": 500}


def study():
    from lica_nipype.simulate.anatomy import brain

    mask, rng = np.array(brain(3.0).mask), np.random.default_rng(0)
    maps = [ndimage.gaussian_filter(rng.normal(size=mask.shape), 1)[mask] for _ in range(48)]
    return mask, np.array(maps, "f4") * 7


def ours():
    from lica_nipype.arrays import threads
    from lica_nipype.model.variances import Variances
    from lica_nipype.settings import Modelling, Testing
    from lica_nipype.stats.design.contrasts import make_contrast
    from lica_nipype.stats.design.matrix import Design
    from lica_nipype.stats.models.linear import LinearModel
    from lica_nipype.stats.parsing.formula import parse_formula

    mask, maps = study()
    if os.path.exists("lica_nipype/model/geometry.py"):  # noqa: PTH110
        from lica_nipype.model.geometry import Geometry

        geometry = Geometry.of_volume(mask, np.full(3, 3.0))
    else:  # release 0.1.0
        from lica_nipype.stats.resampling.clustering import face_neighbours

        geometry = face_neighbours(mask)
    table = pd.DataFrame({"participant_id": range(48), "session": "", "group": ["a", "b"] * 24})
    design = Design(table, parse_formula(Modelling("group")), [""])
    model = LinearModel(maps[:, None], design, Variances(np.zeros(1), np.ones(1)))
    contrast, region = (
        make_contrast(design, "c", "[group=b] - [group=a]"),
        np.ones((1, mask.sum()), bool),
    )
    with threads(2):
        for method, count in [("voxel", 1000), ("tfce", 2), *METHODS.items()]:
            start = time.perf_counter()
            model.test(contrast, Testing(n_permutations=count, fwe_method=method), region, geometry)
            print((time.perf_counter() - start) / count * 1000)


def nilearn():
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    mask, maps = study()
    masker = NiftiMasker(nib.Nifti1Image(mask.astype("u1"), np.diag([3, 3, 3, 1]))).fit()
    cluster = {"masker": masker, "threshold": 2 * special.ndtr(-3.1)}
    group = np.arange(48)[:, None] % 2 * 1.0
    for options, count in (
        ({}, 2),
        ({}, 2000),
        (cluster, 200),
        ({"masker": masker, "tfce": True}, 20),
    ):
        start = time.perf_counter()
        permuted_ols(group, maps, n_perm=count, n_jobs=2, verbose=0, **options)
        print((time.perf_counter() - start) / count * 1000)


def timed(function, folder):
    command = [sys.executable, __file__, function]
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": folder})
    return dict(zip(METHODS, map(float, printed.split()[-3:]), strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] in (["ours"], ["nilearn"]):
        sys.exit(globals()[sys.argv[1]]())
    contenders = {"ours": ("ours", "."), "nilearn": ("nilearn", ".")}
    contenders |= {path: ("ours", path) for path in sys.argv[1:]}
    rows = [{"by": name} | timed(*how) for name, how in [*contenders.items()] * 3]
    print(pd.DataFrame(rows).groupby("by").median().round(2).to_string())
