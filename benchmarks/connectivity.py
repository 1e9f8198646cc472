"""Whether reported connectivity has its true size, and whether it repeats in real scans.

python -m benchmarks.connectivity [size] [retest] [chain] [change]
"""

import numpy as np

from benchmarks import planting, studies
from benchmarks.planting import summarise
from benchmarks.studies import DECLINE, match, standardised
from lica_nipype.settings import Testing
from lica_nipype.simulate import simulate
from lica_nipype.stats.measures.connectivity import Connectivity, partial_correlations

KINDS = "full", "partial"


def reported(analysis, kind, order):
    """The correlations (scans, q, q) behind the tested values, with networks in `order`."""
    z = np.zeros_like(analysis.fit.connectivity)
    z[:, *np.triu_indices(z.shape[1], 1)] = Connectivity().values(
        analysis.model, Testing(connectivity=kind)
    )[1]
    return np.tanh(z + z.mT)[:, order[:, None], order]


def size(n_studies=10):
    """The truth is the correlation of a scan's true time courses, denoised as the scan was."""
    rows, pairs = [], (slice(None), *np.triu_indices(8, 1))
    for seed in range(n_studies):
        study = planting.simulated(seed)
        for name, is_light in (("default", False), ("24P, no smoothing", True)):
            arrays = studies.denoised(study, is_light=is_light)
            analysis = arrays.fit(8)
            order = match(study.population_maps, analysis.components)[0]
            full = np.array([np.corrcoef(x.T) for x in arrays.time_courses])
            truths = full, partial_correlations(full, np.arange(8))
            for kind, truth in zip(KINDS, truths, strict=True):
                x, y = truth[pairs].ravel(), reported(analysis, kind, order)[pairs].ravel()
                row = {"slope": np.polyfit(x, y, 1)[0], "error": np.sqrt(np.mean((y - x) ** 2))}
                rows.append({"denoising": name, "kind": kind} | row | {"bias": np.mean(y - x)})
    summarise("Reported against true correlations", rows, ("denoising", "kind"))


def retest():
    """The correlation between two visits of each person's departure from the mean connectivity."""
    for name, arrays in (("Real voxels", studies.real_voxels(True)), ("ds000220", planting.real())):
        analysis, columns = arrays.fit(14), {}
        for kind in KINDS:
            names, z = Connectivity().values(analysis.model, Testing(connectivity=kind))
            z = z[:, ~analysis.model.hold_artefacts(names, Testing())]
            own = standardised(z - z.mean(axis=0))
            columns[kind] = np.vecdot(own[::2], own[1::2])
        summarise(f"{name}: retest r", columns)


def chained(seed, **options):
    """Networks 1 and 3 each correlate 0.6 with network 2, and only through it with each other."""
    study = planting.simulated(seed, n_subjects=12, voxel_size=8, global_signal=False, **options)
    links = np.eye(study.options.n_networks)
    links[:3, :3] = 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))
    study.make_scan._correlations = lambda *_: links
    return study, studies.denoised(study, is_light=True)


def chain(n_studies=12):
    rows = []
    for seed in range(n_studies):
        for name, options in (("default", {}), ("low", {"noise": 0.3, "n_artefacts": 0})):
            study, arrays = chained(seed, **options)
            analysis = arrays.fit(8)
            order = match(study.population_maps, analysis.components)[0]
            for kind in KINDS:
                r = np.tanh(np.arctanh(reported(analysis, kind, order)).mean(axis=0))
                links = {"1-2": r[0, 1], "2-3": r[1, 2], "1-3": r[0, 2]}
                rows.append({"noise": name, "kind": kind} | links)
    summarise("A chain of three networks", rows, ("noise", "kind"))


def change(n_studies=10):
    rows = []
    for seed in range(n_studies):
        study = simulate(seed=seed, effect=0, connectivity_effect=0.4)
        analysis = studies.denoised(study).fit(8, formula="group")
        pair = {f"IC{k + 1:02d}" for k in match(study.population_maps, analysis.components)[0][2:4]}
        table = analysis.table("connectivity", DECLINE)
        row = table[table.component.isin(pair) & table.other_component.isin(pair)].iloc[0]
        rows.append({"effect": row.effect, "p < 0.05": row.p < 0.05, "FWE": row.p_fwe < 0.05})
    summarise("A correlation falls by 0.4", rows)


if __name__ == "__main__":
    studies.run_parts(size, retest, chain, change)
