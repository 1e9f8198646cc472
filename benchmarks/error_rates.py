"""How often tests reject when nothing is there.

python -m benchmarks.error_rates [null] [hard] [tails] [published]
"""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import studies
from benchmarks.studies import AT_LAST, CHANGE, DECLINE, at, match, relabelled, show
from lica_nipype import InputError
from lica_nipype.model.variances import fit_variances
from lica_nipype.settings import Modelling, Testing
from lica_nipype.simulate import simulate
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.design.standard import omnibus_contrasts, standard_contrasts
from lica_nipype.stats.models.linear import LinearModel
from lica_nipype.stats.parsing.formula import parse_formula
from lica_nipype.stats.significance import two_sided_p

TESTS = {"group difference": AT_LAST, "difference in change": DECLINE, "change": CHANGE}
SKEWED = {"group difference": "[lesion_volume=1, session=3] - [lesion_volume=0, session=3]"}
SKEWED["difference in change"] = (
    f"{SKEWED['group difference']} - [lesion_volume=1, session=1] + [lesion_volume=0, session=1]"
)
HARD = {
    "6 against 16, the 16 twice as variable": (
        {"group_sizes": (6, 16), "spread": 2},
        "group",
        TESTS,
    ),
    "6 against 16, the 6 twice as variable": (
        {"group_sizes": (16, 6), "spread": 2},
        "group",
        TESTS,
    ),
    "40% dropout": ({"dropout": 0.4}, "group", TESTS),
    "a skewed covariate": ({}, "lesion_volume", SKEWED),
    "slopes that differ": ({"slope_spread": 0.3}, "group", TESTS),
}


def rates(study, model, tests, **options):
    inside = np.empty_like(study.changed)
    inside[match(study.population_maps, model.components)[0]] = study.nodes > 0
    for name, expression in tests.items():
        with suppress(InputError):  # dropout may leave a cell with one person
            rejected = model.test(expression, **options).p < 0.05
            yield {
                "test": name,
                "inside": rejected[inside].mean(),
                "outside": rejected[~inside].mean(),
            }


def by_clusters(analysis, expression, seed):
    """Whether any cluster of a network is rejected. TFCE, which is slow, sees one component."""
    found = {}
    for method, components in {"cluster-mass": (), "tfce": (1 + seed % 8,)}.items():
        options = {"fwe_method": method, "test_components": components, "random_seed": seed}
        p_fwe = analysis.test(expression, 39, **options).p_fwe[~analysis.artefacts]
        found[f"FWE, {method}"] = p_fwe.min() <= 0.0500001
    return found


def null(n_studies=25, n_labellings=8):
    plain, corrected, omnibus, rng = [], [], [], np.random.default_rng(0)
    for seed in range(n_studies):
        study = simulate(seed=100 + seed, effect=0)
        model = studies.denoised(study).fit(8, formula="group")
        for variance in ("voxelwise", "model"):
            plain += [
                {"variance": variance} | row
                for row in rates(study, model, TESTS, variance=variance)
            ]
        for contrast in omnibus_contrasts(model.design):
            p = model.model.test(contrast, Testing(n_permutations=0), None).p
            omnibus.append({"test": contrast.name, "rate": (p < 0.05).mean()})
        for _ in range(n_labellings):
            other = model.under(relabelled(study.table, rng))
            expression = (DECLINE, AT_LAST)[len(corrected) % 2]
            corrected.append(by_clusters(other, expression, len(corrected)))
    show(f"{n_studies} null simulations", pd.DataFrame(plain).groupby(["variance", "test"]).mean())
    show("Omnibus tests", pd.DataFrame(omnibus).groupby("test").mean())
    show(f"{len(corrected)} analyses of them under random labels", pd.DataFrame(corrected).mean())


def doubled_deviation(table, model, doubled):
    """Gaussian maps in which one group has exactly twice the other's standard deviation."""
    rng, design = np.random.default_rng(len(table)), model.design
    maps = rng.standard_normal((len(design.subjects), 1, 20_000))[design.subjects.of_scan]
    maps += rng.standard_normal(maps.shape)
    maps = (maps * np.where(table.group == doubled, 2, 1)[:, None, None]).astype(np.float32)
    linear = LinearModel(maps, design, fit_variances(maps, design.matrix, design.subjects, True))
    for name, expression in TESTS.items():
        z = linear.estimate(make_contrast(design, "c", expression)).z
        yield {"test": name, "Gaussian": (np.abs(z) > 1.959964).mean()}


def hard(n_studies=8):
    rows = []
    for name, (options, formula, tests) in HARD.items():
        for seed in range(n_studies):
            study = simulate(seed=200 + seed, effect=0, **options)
            model = studies.denoised(study).fit(8, formula=formula)
            found = list(rates(study, model, tests))
            if "spread" in options:
                found += doubled_deviation(study.table, model, "patient")
            rows += [{"design": name} | row for row in found]
    show(
        f"Hard designs, {n_studies} simulations each",
        pd.DataFrame(rows).groupby(["design", "test"]).mean(),
    )


def tails(n_voxels=1_000_000):
    """Gaussian maps at three visits. False discovery rates rest on the far tail."""
    rng, rows = np.random.default_rng(0), {}
    skewed = np.exp(stats.norm.ppf((np.arange(24) + 0.5) / 24))
    unequal = np.repeat(["A", "B"], (16, 6))
    for name, (values, deviations) in {
        "12 and 12": (np.repeat(["A", "B"], 12), 1),
        "16, 17, 12 and 6": (np.repeat(list("ABCD"), (16, 17, 12, 6)), 1),
        "16 and 6": (unequal, 1),
        "16 and 6, twice as variable": (unequal, np.where(unequal == "B", 2, 1)),
        "lognormal": (skewed, 1),
        "lognormal, variance rising": (skewed, np.sqrt(1 + skewed / skewed.mean())),
    }.items():
        people = np.repeat(np.arange(len(values)), 3)
        table = pd.DataFrame({"participant_id": people, "group": values[people]})
        table["session"] = np.resize(list("123"), len(table))
        design = Design(table, parse_formula(Modelling("group")), "123")
        maps = rng.standard_normal((len(values), 1, n_voxels), np.float32)[people]
        maps += rng.standard_normal(maps.shape, np.float32)
        maps *= np.resize(deviations, len(values))[people, None, None]
        model = LinearModel(maps, design, fit_variances(maps, design.matrix, design.subjects, True))
        for contrast in (standard_contrasts(design)[-1], *omnibus_contrasts(design)):
            p = two_sided_p(model.estimate(contrast).z)
            rows[name, contrast.name] = {x: (p < x).mean() / x for x in (0.05, 1e-3, 1e-4)}
    show("Rejections over the nominal rate", pd.DataFrame(rows).T)


def published(n_labellings=3):
    """The paper's fit sees the labels, so each labelling is a new fit."""
    arrays, rng, rows = studies.ds000220(), np.random.default_rng(0), []
    for _ in range(n_labellings):
        arrays.table = relabelled(arrays.table, rng)
        for method, max_iter in (("blind-em", 500), ("exact-em", 100), ("exact-em", 500)):
            model = arrays.fit(10, formula="group", method=method, max_iter=max_iter)
            found = {
                v: (model.test(at(1), variance=v).p < 0.05).mean() for v in ("voxelwise", "model")
            }
            rows.append({"method": method, "max_iter": max_iter} | found)
    show(
        "ds000220 under random labels, q = 10",
        pd.DataFrame(rows).groupby(["method", "max_iter"]).mean(),
    )


if __name__ == "__main__":
    studies.run_parts(null, hard, tails, published)
