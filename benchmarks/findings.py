"""Whether region tests find what was planted, at its size, and nothing else.

python -m benchmarks.findings [simulated] [rivals] [large] [real_null] [tail]
"""

import numpy as np

from benchmarks import planting, studies
from benchmarks.planting import DECLINE, planted, summarise
from benchmarks.studies import match, standardised
from lica_nipype.model.variances import fit_variances
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.models.findings import surprise
from lica_nipype.stats.models.linear import LinearModel

STRENGTH_FALL = 0.5


def false_findings(analysis):
    """Whether anything is significant in the standard contrasts, at 1,000 resamples."""
    findings, names = analysis.findings, dict.fromkeys(name for name, _ in analysis.families)
    found = findings[findings.p_study < 0.05]
    row = {"any p_study": len(found) > 0, "any robust": (found.robust == "true").any()}
    row["any p_fwe"] = len(findings) > 0
    for measure in ("region", "cluster", "strength", "connectivity"):
        erred = findings.contrast[findings.measure == measure]
        row[f"{measure}, mean FWE of the contrasts"] = erred.nunique() / len(names)
    return row


def real_null(n_studies=100):
    """The fit never sees the labels, so one serves."""
    analysis, arrays, rng = planting.real_fit_by_parcel(), planting.real(), np.random.default_rng(0)
    rows = []
    for seed in range(n_studies):
        own = analysis.under(
            planting.shuffled(arrays.table, rng),
            formula="group",
            random_seed=seed,
            fwe_method="voxel",
        )
        rows.append(false_findings(own))
    summarise("ds000220, groups shuffled and visits swapped", rows)


def region_scores(analysis, network, changed, fall):
    """A region is changed if a tenth of it is; the one that holds most of the change is sized."""
    regions = analysis.fit.regions
    table = analysis.table("regions", DECLINE).reindex(range(len(regions.peaks)))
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


def falling_node(arrays, seed, fall, **options):
    study, arrays = planted(arrays, seed, effect=fall, **options)
    analysis = arrays.fit(8, formula="group")
    network = match(study.population_maps, analysis.components)[0][0]
    scores = region_scores(analysis, network, study.changed[0], fall)
    return study, arrays, analysis, network, scores


def rival_scores(study, arrays, analysis, network):
    """Whether our voxels find the node, and dual regression's maps on either of two scales."""
    design, changed = analysis.design, study.changed[0]
    found = {"our voxels": finds(analysis.fit.unmixed, design, network, changed, "voxel", None)}
    population, maps = arrays.peer(8)
    network, geometry = match(study.population_maps, population)[0][0], analysis.mask.geometry
    return found | {
        f"peer, {scale}, {method}": finds(own, design, network, changed, method, geometry)
        for scale, own in (("signal", maps), ("shape", standardised(maps) * 100))
        for method in ("voxel", "cluster-mass")
    }


def falling_strength(arrays, seed):
    study, arrays = planted(arrays, seed, strength_effect=1 - np.exp(-STRENGTH_FALL))
    analysis = arrays.fit(8, formula="group")
    network = match(study.population_maps, analysis.components)[0][1]
    row = analysis.table("strength", DECLINE).reindex([network]).iloc[0]
    return {
        "found": row.p_fwe < 0.05,
        "blamed": analysis.table("regions", DECLINE).p_fwe.min() < 0.05,
        "effect": row.effect,
        "covered": row.ci_low <= -STRENGTH_FALL <= row.ci_high,
    }


def simulated(n_studies=120):
    """Each study is analysed as it is, and again with each planted change."""
    nulls, rows = [], []
    for seed in range(3000, 3000 + n_studies):
        unchanged = studies.denoised(planting.simulated(seed))
        nulls.append(
            false_findings(
                unchanged.fit(8, formula="group").under(random_seed=seed, fwe_method="voxel")
            )
        )
        rows.append({"planted": "a node falls by 90%"} | falling_node(unchanged, seed, 0.9)[-1])
        rows.append({"planted": "a node falls by 30%"} | falling_node(unchanged, seed, 0.3)[-1])
        if seed % 2:
            rows.append({"planted": "log amplitude falls"} | falling_strength(unchanged, seed))
    summarise("Simulated, nothing planted", nulls)
    summarise("Simulated, a change planted", rows, ("planted",))


def rivals(n_studies=40):
    rows = []
    for seed in range(3001, 3000 + 2 * n_studies, 2):
        *analysed, row = falling_node(studies.denoised(planting.simulated(seed)), seed, 0.3)
        rows.append({"our regions": row["found"]} | rival_scores(*analysed))
    summarise("Simulated, how often each test finds a fall of 30%", rows)


def large(n_studies=12):
    """200 people, at 8 mm to save time."""
    rows, size = [], {"n_subjects": 200, "voxel_size": 8}
    for seed in range(4000, 4000 + n_studies):
        unchanged = studies.denoised(planting.simulated(seed, **size))
        for fall in (0.3, 0.9):
            rows.append({"fall": fall} | falling_node(unchanged, seed, fall, **size)[-1])
    summarise("Simulated, 200 people", rows, ("fall",))


def tail(n_short=10):
    """The fitted tail of 1,000 resamples, at the statistics that a long run puts at a known p."""
    arrays, rows = studies.denoised(planting.simulated(0, voxel_size=10)), []
    analysis = arrays.fit(8, formula="group", contrast=f"c: {DECLINE}")
    for method in ("voxel", "cluster-mass", "tfce"):
        families = analysis.under(n_permutations=1000 * n_short, fwe_method=method).families
        found = {method: families.pop(("c", "cluster"))}
        found |= {x: family for (_, x), family in families.items() if method == "voxel"}
        for measure, family in found.items():
            levels = np.array([0.01, 0.002])
            critical = np.quantile(family.maxima, 1 - levels)
            for short in np.split(family.maxima, n_short):
                fitted = np.exp(-surprise(critical, short, family.tail_power))
                rows.append({"family": measure} | dict(zip(levels, fitted / levels, strict=True)))
    summarise("The fitted p over the long run's", rows, ("family",))


if __name__ == "__main__":
    studies.run_parts(simulated, rivals, large, real_null, tail)
