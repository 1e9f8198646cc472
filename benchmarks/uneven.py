"""How often tests reject when nothing changed, but one side of the contrast has worse scans.

python -m benchmarks.uneven [simulated] [noisier_visit] [real] [extreme]
"""

import warnings
from dataclasses import replace

import numpy as np

from benchmarks import planting, studies
from benchmarks.planting import CHANGE, DECLINE, GAP, sides, summarise
from lica_nipype.stats.checks.balance import check_model
from lica_nipype.stats.design.contrasts import make_contrast

POOR = {"half as long": {"poor_length": 0.5}, "noisier": {"poor_noise": 1.5}}


def rates(arrays, q, expression):
    """The share of tests with p < 0.05, and whether the contrast drew a warning."""
    analysis = arrays.fit(q, formula="group")
    contrast = make_contrast(analysis.design, "c", expression)
    with warnings.catch_warnings(record=True, action="always") as said:
        check_model(analysis.model, [contrast], analysis.everyone.visits())
    partial = analysis.table("connectivity", expression, n_permutations=0, connectivity="partial")
    return analysis.rejections(expression) | {
        "partial": (partial.p < 0.05).mean(),
        "warned": bool(said),
    }


def cases(arrays, worse, q):
    visit, group, both = sides(arrays.table)
    for name, where, expression in (
        ("one visit", visit, CHANGE),
        ("one group", group, GAP),
        ("one group's second visit", both, DECLINE),
    ):
        yield {"where": name} | rates(arrays.mixed(worse, where), q, expression)


def simulated(n_studies=40):
    rows = []
    for seed in range(300, 300 + n_studies):
        arrays = studies.denoised(planting.simulated(seed))
        visit, group, _ = sides(arrays.table)
        for name, options in POOR.items():
            late = studies.denoised(planting.simulated(seed, poor_visit=2, **options), visit)
            early = planting.simulated(seed, poor_visit=1, **options)
            worse = late.mixed(studies.denoised(early, group & ~visit), ~visit)
            rows += [{"scans": name} | row for row in cases(arrays, worse, 8)]
    summarise("Simulated", rows, ("scans", "where"))


def noisier_visit(n_studies=60):
    """The hardest of those cases for strength, on more studies."""
    rows = []
    for seed in range(500, 500 + n_studies):
        study = planting.simulated(seed, poor_visit=2, **POOR["noisier"])
        rows.append(rates(studies.denoised(study), 8, CHANGE))
    summarise("Simulated, one visit noisier", rows)


def real(n_studies=10):
    """Either half of a run is taken, since amplitude drifts. The noise has half the series' SD."""
    rows, rng = [], np.random.default_rng(0)
    for _ in range(n_studies):
        arrays = replace(planting.real(), table=planting.shuffled(planting.real().table, rng))
        parcels = np.unique(arrays.scans[0].run.series[0], return_inverse=True)[1]

        def noisy(series, parcels=parcels):
            return series + rng.normal(0, 5, (len(series), parcels.max() + 1))[:, parcels]

        for name, change in zip(POOR, (planting.either_half(rng), noisy), strict=True):
            worse = arrays.changed(change)
            rows += [{"scans": name} | row for row in cases(arrays, worse, planting.REAL_NETWORKS)]
    summarise("ds000220", rows, ("scans", "where"))


def extreme(n_studies=6):
    """Where the correction ends. The second visit is the poor one."""
    for n_subjects, count in ((24, n_studies), (120, n_studies // 2)):
        rows = []
        for seed in range(400, 400 + count):
            size = {"n_subjects": n_subjects, "voxel_size": 8}
            arrays = studies.denoised(planting.simulated(seed, **size))
            visit = sides(arrays.table)[0]
            for name, value in (
                *(("poor_length", share) for share in (0.75, 0.5, 0.4)),
                *(("poor_noise", multiple) for multiple in (1.5, 2, 3)),
            ):
                study = planting.simulated(seed, poor_visit=2, **size, **{name: value})
                worse = studies.denoised(study, visit, min_time=0)
                found = rates(arrays.mixed(worse, visit), 8, CHANGE)
                rows.append({"scans": f"{name} {value}"} | found)
        summarise(f"Extreme cases, {n_subjects} people", rows, ("scans",))


if __name__ == "__main__":
    studies.run_parts(simulated, noisier_visit, real, extreme)
