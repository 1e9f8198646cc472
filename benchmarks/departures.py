"""What each departure from the paper's fit is worth.

python -m benchmarks.departures [fits] [ordinary] [variances] [drift]
"""

from unittest import mock

import numpy as np
import pandas as pd

from benchmarks import planting, studies
from benchmarks.studies import match, mean_correlation, show
from lica_nipype.errors import collect_warnings
from lica_nipype.model.whitening import WhitenedScans
from lica_nipype.simulate import simulate


def with_q_dimensions(arrays):
    build = WhitenedScans.__init__

    def truncated(scans, load, shape, allocate):
        build(scans, load, (shape[0], 8, shape[2]), allocate)

    with mock.patch.object(WhitenedScans, "__init__", truncated):
        return arrays.fit(8, formula="group")


def one_study(seed):
    study = simulate(seed=seed)
    arrays = studies.denoised(study)
    models = {
        "blind-em": arrays.fit(8, formula="group"),
        "blind-em on q dimensions": with_q_dimensions(arrays),
        "dual-regression": arrays.fit(8, formula="group", method="dual-regression"),
        "exact-em": arrays.fit(8, formula="group", method="exact-em", max_iter=100),
    }
    orders = [visit.record.minka_order for visit in models["blind-em"].visits]
    for name, model in models.items():
        order, signs, r = match(study.population_maps, model.components)
        visits = mean_correlation(arrays.maps, model.visit_maps[:, order] * signs[:, None])
        yield {
            "fit": name,
            "population r": r.mean(),
            "visit r": visits,
            "Minka's order": np.median(orders),
        }


def variances():
    """REML and the paper's maximum likelihood, on the paper's own model with ten people."""
    arrays = studies.denoised(simulate("study1", n_subjects=10, tau2=4))
    for method in ("blind-em", "exact-em"):
        model = arrays.fit(3, formula="group", method=method, n_states=2)
        design = model.design
        unmixed = model.fit.unmixed.reshape(len(design.matrix), -1)
        # Differences within people have variance w, and least squares estimates it without bias.
        fixed = np.hstack([design.matrix, np.eye(len(design.subjects))[design.subjects.of_scan]])
        left = unmixed - fixed @ np.linalg.lstsq(fixed, unmixed)[0]
        unbiased = np.square(left).sum(axis=0).mean() / (len(fixed) - np.linalg.matrix_rank(fixed))
        share = model.model.population.variances.scan[0] / unbiased
        print(f"{method}: w is {share:.2f} of the unbiased estimate")


def drift():
    arrays = studies.ds000220()
    smith = studies.smith_networks(arrays.mask, arrays.affine)
    for max_iter in (1, 500):
        maps = arrays.fit(14, method="exact-em", max_iter=max_iter).components
        print(
            f"ds000220, exact-em after {max_iter} iterations: Smith r = "
            f"{match(smith, maps)[2].mean():.3f}"
        )


def ordinary():
    """The paper's algorithms on a small realistic study."""
    rows, size = [], {"n_subjects": 16, "n_networks": 6, "voxel_size": 12}
    for seed in range(5):
        study = planting.simulated(seed, **size)
        arrays = studies.denoised(study)
        for method in ("blind-em", "exact-em", "subspace-em"):
            with collect_warnings(quietly=True) as said:
                maps = arrays.fit(6, formula="group", method=method).components
            r = match(study.population_maps, maps)[2].mean()
            rows.append({"method": method, "r": r, "warned": "collapsed" in " ".join(said)})
    show("Five seeds", pd.DataFrame(rows).groupby("method").agg(["mean", "sem", "min"]))


def fits():
    rows = [row for seed in range(3) for row in one_study(seed)]
    show("Three realistic simulations", pd.DataFrame(rows).groupby("fit").mean())


if __name__ == "__main__":
    studies.run_parts(fits, ordinary, variances, drift)
