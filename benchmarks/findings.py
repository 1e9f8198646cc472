"""Whether region tests find what was planted, at its size, and nothing else.

python -m benchmarks.findings [simulated] [large] [real_null] [real_power] [tail]
"""

import sys
import warnings
from dataclasses import replace

import numpy as np

from benchmarks import planting, studies
from benchmarks.peer import canica_dual_regression
from benchmarks.planting import DECLINE, planted, run, sides, summarise
from benchmarks.studies import match, redesigned, standardised
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.variances import fit_variances
from lica_nipype.settings import Testing
from lica_nipype.stats.contrasts import make_contrast
from lica_nipype.stats.findings import findings_table, surprise
from lica_nipype.stats.linear_model import LinearModel
from lica_nipype.stats.measures import Family
from lica_nipype.stats.standard import standard_contrasts

STRENGTH_FALL = 0.5


def families(group_model, contrast, settings, geometry=None):
    """A contrast's four families. The largest voxel stands for the clusters."""
    test = group_model.test(contrast, settings, geometry)
    found = {
        x: getattr(group_model, x)(contrast, settings)
        for x in ("regions", "strength", "connectivity")
    }
    table = found["strength"].table[:1].assign(p_fwe=test.p_fwe.min())
    power = 2 if settings.fwe_method == "voxel" else 0.5
    return found | {"voxels": Family(table, [""], test.resampled.max()[None], test.maxima, power)}


def false_findings(model, seed):
    """Whether anything is significant in the standard contrasts, at 1,000 resamples."""
    group_model, settings = model._group_model, Testing(random_seed=seed)
    found = {
        (contrast.name, measure): family
        for contrast in standard_contrasts(group_model.design)
        for measure, family in families(group_model, contrast, settings).items()
    }
    findings, names = findings_table(found), [name for name, x in found if x == "regions"]
    row = {"any p_study": (findings.p_study < 0.05).any(), "any p_fwe": len(findings) > 0}
    for measure in ("regions", "voxels", "strength", "connectivity"):
        errors = [found[name, measure].table.p_fwe.min() < 0.05 for name in names]
        row |= {f"{measure}, FWE of the difference in change": errors[-1]}
        row |= {f"{measure}, mean FWE of the contrasts": np.mean(errors)}
    return row


def real_null(n_studies=200):
    """The fit never sees the labels, so one serves. Copies of a parcel's voxel are left out."""
    model, arrays, rng = planting.real_fit(), planting.real(), np.random.default_rng(0)
    testable = np.zeros(arrays.series[0].shape[1], bool)
    testable[np.unique(arrays.series[0], axis=1, return_index=True)[1]] = True
    rows = []
    for seed in range(n_studies):
        other = redesigned(model, planting.shuffled(arrays.table, rng), "group")
        group_model = other._group_model
        group_model._tested_voxels = lambda *_, fit=group_model.fit: (
            np.ones_like(fit.active) & testable
        )
        rows.append(false_findings(other, seed))
    summarise("ds000220, groups shuffled and visits swapped", rows)


def region_scores(model, network, changed, fall):
    """A region is changed if a tenth of it is; the one that holds most of the change is sized."""
    regions, table = model._group_model.fit.regions, run(model, "regions", DECLINE)
    overlaps = regions.count(changed) * (regions.components == network)
    is_changed, main = overlaps > 0.1 * regions.sizes, table.iloc[overlaps.argmax()]
    significant = (table.p_fwe < 0.05).to_numpy()
    scores = {
        "found": significant[is_changed].any(),
        "blamed": significant[~is_changed].any(),
        "is a region": is_changed.any(),  # a faint region that fades can drop out of the mean map
    }
    if is_changed.any() and np.isfinite(main.effect):
        scores |= {"effect": main.effect, "covered": main.ci_low <= -fall <= main.ci_high}
    return scores


def finds(maps, design, network, changed, method, geometry):
    """Whether a test of `maps` has a significant voxel where the change was planted."""
    model = LinearModel(maps, design, fit_variances(maps, design.matrix, design.subjects, False))
    settings = Testing(n_permutations=199, fwe_method=method)
    everywhere = np.ones(maps.shape[1:], bool)
    test = model.test(make_contrast(design, "c", DECLINE), settings, everywhere, geometry)
    return (test.p_fwe[network, changed] < 0.05).any()


def peer_scores(study, arrays, design):
    """Dual regression's maps, in the signal's units and at unit variance."""
    population, maps = canica_dual_regression(arrays.series, arrays.mask, arrays.affine, 8)
    network, geometry = (
        match(study.population_maps, population)[0][0],
        Geometry.of_volume(study.mask, np.ones(3)),
    )
    return {
        f"peer, {scale}, {method}": finds(own, design, network, study.changed[0], method, geometry)
        for scale, own in (("signal", maps), ("shape", standardised(maps) * 100))
        for method in ("voxel", "cluster-mass")
    }


def falling_node(arrays, seed, fall, **options):
    study, arrays = planted(arrays, seed, effect=fall, **options)
    model = arrays.fit(8, formula="group")
    network = match(study.population_maps, model.components_)[0][0]
    return study, arrays, model, network, region_scores(model, network, study.changed[0], fall)


def rivals(study, arrays, model, network):
    """Whether our voxel tests, and dual regression's tests, find the falling node."""
    own, changed = model._group_model, study.changed[0]
    found = finds(own.fit.unmixed, own.design, network, changed, "voxel", None)
    return {"our voxels": found} | peer_scores(study, arrays, own.design)


def falling_strength(arrays, seed):
    study, arrays = planted(arrays, seed, strength_effect=1 - np.exp(-STRENGTH_FALL))
    model = arrays.fit(8, formula="group")
    network = match(study.population_maps, model.components_)[0][1]
    row = run(model, "strength", DECLINE).iloc[network]
    return {
        "found": row.p_fwe < 0.05,
        "blamed": run(model, "regions", DECLINE).p_fwe.min() < 0.05,
        "effect": row.effect,
        "covered": row.ci_low <= -STRENGTH_FALL <= row.ci_high,
    }


def simulated(n_studies=200):
    """Each study is analysed as it is, and again with each planted change."""
    nulls, rows, compared = [], [], []
    for seed in range(3000, 3000 + n_studies):
        unchanged = studies.denoised(planting.simulated(seed))
        nulls.append(false_findings(unchanged.fit(8, formula="group"), seed))
        rows.append({"planted": "a node falls by 90%"} | falling_node(unchanged, seed, 0.9)[-1])
        *analysed, row = falling_node(unchanged, seed, 0.3)
        rows.append({"planted": "a node falls by 30%"} | row)
        if seed % 2:
            compared.append({"our regions": row["found"]} | rivals(*analysed))
            rows.append({"planted": "log amplitude falls"} | falling_strength(unchanged, seed))
    summarise("Simulated, nothing planted", nulls)
    summarise("Simulated, a change planted", rows, ("planted",))
    summarise("Simulated, how often each test finds a fall of 30%", compared)


def large(n_studies=100):
    """200 people, at 8 mm to save time."""
    rows, size = [], {"n_subjects": 200, "voxel_size": 8}
    for seed in range(4000, 4000 + n_studies):
        unchanged = studies.denoised(planting.simulated(seed, **size))
        for fall in (0.3, 0.9):
            rows.append({"fall": fall} | falling_node(unchanged, seed, fall, **size)[-1])
    summarise("Simulated, 200 people", rows, ("fall",))


def real_power(n_studies=200, fall=0.35):
    """The regions of the unchanged study fall in turn. Each study is fitted anew."""
    rows, rng, before = [], np.random.default_rng(0), planting.real_fit()
    regions, maps = before._group_model.fit.regions, before._group_model.fit.unmixed.mean(axis=0)
    for number in range(n_studies):
        index = number % len(regions.peaks)
        network = regions.components[index]
        changed = regions.labels[network] == index + 1
        table = planting.shuffled(planting.real().table, rng)
        series = [
            planting.weakened(own, maps, network, changed, fall) if is_changed else own
            for own, is_changed in zip(planting.real().series, sides(table)[2], strict=True)
        ]
        arrays = replace(planting.real(), series=series, table=table)
        model = arrays.fit(planting.REAL_NETWORKS, formula="group")
        rows.append(region_scores(model, match(maps, model.components_)[0][network], changed, fall))
    summarise(f"ds000220, a fall of {fall:.0%} in one region", rows)


def tail(n_short=10):
    """The fitted tail of 1,000 resamples, at the statistics that a long run puts at a known p."""
    study = planting.simulated(0, voxel_size=10)
    group_model, rows = studies.denoised(study).fit(8, formula="group")._group_model, []
    contrast, geometry = (
        make_contrast(group_model.design, "c", DECLINE),
        Geometry.of_volume(study.mask, np.ones(3)),
    )
    for method in ("voxel", "cluster-mass", "tfce"):
        settings = Testing(n_permutations=1000 * n_short, fwe_method=method)
        found = families(group_model, contrast, settings, geometry)
        for measure, family in found.items() if method == "voxel" else [(method, found["voxels"])]:
            levels = np.array([0.01, 0.002])
            critical = np.quantile(family.maxima, 1 - levels)
            for short in np.split(family.maxima, n_short):
                fitted = np.exp(-surprise(critical, short, family.tail_power))
                rows.append({"family": measure} | dict(zip(levels, fitted / levels, strict=True)))
    summarise("The fitted p over the long run's", rows, ("family",))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (simulated, large, real_null, real_power, tail)}
    for name in sys.argv[1:] or parts:
        parts[name]()
