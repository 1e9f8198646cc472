"""Error rates of the designs for families, curves, changing scores and trials, and the verdicts.

python -m benchmarks.designs [null] [fitted] [curve] [verdicts]

`null`, `curve` and `verdicts` draw the tested values directly, so that many studies are quick.
"""

import numpy as np
import pandas as pd

from benchmarks import planting, studies
from benchmarks.planting import DECLINE, summarise
from lica_nipype.figures.cells import Cells
from lica_nipype.settings import Modelling, Testing
from lica_nipype.stats.checks.verdicts import MOTION, VOLUMES, Checks
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.design.standard import standard_contrasts
from lica_nipype.stats.measures import MEASURES
from lica_nipype.stats.models.families import measure_family
from lica_nipype.stats.parsing.formula import parse_formula

TWINS, UNEQUAL = [2] * 16, [1] * 8 + [2] * 5 + [3] * 3 + [4, 5, 6, 8]
SITES = [3, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 40]
FAMILY = {"formula": "group", "cluster_by": "family"}
DESIGNS = {
    "16 pairs of identical twins": (TWINS, 1.0, FAMILY),
    "the same, without --cluster-by": (TWINS, 1.0, {"formula": "group"}),
    "20 families of 1 to 8": (UNEQUAL, 0.5, FAMILY),
    "the same, with identical members": (UNEQUAL, 1.0, FAMILY),
    "12 sites of 3 to 40": (SITES, 0.2, FAMILY),
    "within and between": ([1] * 24, 0, {"formula": "within(score) + between(score)"}),
    "poly(enrolled, 2)": ([1] * 40, 0, {"formula": "poly(enrolled, 2)"}),
    "group * spline(enrolled, 3)": ([1] * 60, 0, {"formula": "group * spline(enrolled, 3)"}),
    "--time age --time-df 3": ([1] * 40, 0, {"formula": "group", "time": "age", "time_df": 3}),
    "randomised(group)": ([1] * 24, 0, {"formula": "randomised(group)"}),
}


def cohort(rng, sizes, n_visits=3, dropout=0.2):
    """Families that share a group, enrolled at 8 to 16 years and scanned about yearly."""
    family = np.repeat(np.arange(len(sizes)), sizes)
    people = pd.DataFrame(
        {
            "participant_id": [f"sub-{n:02d}" for n in range(len(family))],
            "family": family,
            "group": rng.permutation(np.resize(["control", "patient"], len(sizes)))[family],
            "enrolled": rng.uniform(8, 16, len(family)),
            "usual": rng.normal(size=len(family)),
        }
    )
    table = people.merge(pd.DataFrame({"visit": range(n_visits)}), how="cross")
    table = table[(table.visit == 0) | (rng.random(len(table)) >= dropout)].reset_index(drop=True)
    return table.assign(
        session=(table.visit + 1).astype(str),
        age=table.enrolled + table.visit + rng.uniform(-0.2, 0.2, len(table)),
        score=table.usual + rng.normal(0, 0.7, len(table)),
    )


def design_of(table, **modelling):
    return Design(table, parse_formula(Modelling(**modelling)), sorted(set(table.session)))


def noise(rng, table, n_measures, likeness=0.0):
    """Each person has a level and a slope, and shares `likeness` of both with their family."""
    own, shared = (
        rng.normal(size=(2, units.nunique(), n_measures))[:, pd.factorize(units)[0]]
        for units in (table.participant_id, table.family)
    )
    level, slope = np.sqrt(likeness) * shared + np.sqrt(1 - likeness) * own
    return level + 0.3 * slope * table[["visit"]].to_numpy() + rng.normal(0, 0.6, level.shape)


def rates(table):
    return {"p < 0.05": (table.p < 0.05).mean(), "FWE": table.p_fwe.min() < 0.05}


def null(n_studies=150):
    rows = []
    for name, (sizes, likeness, modelling) in DESIGNS.items():
        for seed in range(n_studies):
            rng = np.random.default_rng(seed)
            design = design_of(table := cohort(rng, sizes), **modelling)
            values, settings = noise(rng, table, 40, likeness), Testing(n_permutations=199)
            for contrast in standard_contrasts(design):
                found = measure_family(values, [""] * 40, design, contrast, settings).table
                rows.append({"design": name, "contrast": contrast.name} | rates(found))
    summarise("Nothing planted, 40 measures", rows, ("design", "contrast"))
    summarise("Over all contrasts", pd.DataFrame(rows).drop(columns="contrast"), ("design",))


def twin_study(seed):
    """Identical twins have the same networks, and their own time courses, motion and noise."""
    study = planting.simulated(seed, n_subjects=16, n_runs=2, voxel_size=10)
    table = study.table.assign(family=study.table.participant_id)
    table["participant_id"] += table.run.astype(str)
    return studies.denoised(study, table=table)


def fitted(n_studies=12, n_labellings=8):
    """Whole simulated studies. The fit never sees the covariates, so each is relabelled."""
    rows = []
    for seed in range(n_studies):
        rng, twins = np.random.default_rng(seed), twin_study(seed)
        others = studies.denoised(planting.simulated(seed, n_subjects=40, voxel_size=10))
        fits = [(twins, twins.fit(8)), (others, others.fit(8))]
        for name, (sizes, _, modelling) in [*DESIGNS.items()] * n_labellings:
            if sizes != TWINS and max(sizes) > 1:
                continue
            arrays, model = fits[sizes != TWINS]
            people = arrays.table.sort_values(["participant_id", "session_id"]).index
            drawn = cohort(rng, sizes if sizes == TWINS else [1] * 40, 2, 0).set_axis(people)
            table = drawn.sort_index().assign(session_id=arrays.table.session_id)
            own = model.under(table, **modelling).model
            settings = Testing(n_permutations=99, random_seed=len(rows))
            contrast = rng.choice(standard_contrasts(own.design))
            test, inside = own.test(contrast, settings, None), own.fit.regions.labels > 0
            tables = {"voxels": pd.DataFrame({"p": test.p[inside], "p_fwe": test.p_fwe.min()})}
            asked = (x for x in MEASURES if x.is_asked(settings))
            tables |= {x.table: x.test(own, contrast, settings).table for x in asked}
            rows += [{"design": name, "measure": k} | rates(x) for k, x in tables.items()]
    summarise("Nothing planted, a standard contrast at random", rows, ("design", "measure"))


def curve(n_studies=100):
    """An inverted U that peaks at 13 years."""
    rows = []
    for seed in range(n_studies):
        rng = np.random.default_rng(seed)
        table = cohort(rng, [1] * 40)
        values = noise(rng, table, 5) - 0.12 * (table[["age"]].to_numpy() - 13) ** 2
        for name, along, modelling in (
            ("--time-df 3", None, {"time": "age", "time_df": 3}),
            ("--time-df 4", None, {"time": "age", "time_df": 4}),
            ("poly(age, 2)", "age", {"constant_terms": ["poly(age, 2)"]}),
        ):
            cells = Cells(design_of(table, **modelling), along)
            (estimate,), (low,), (high,) = cells.predict(values)
            truth = -0.12 * (cells.places[:, None] - 13) ** 2
            peak = cells.places[estimate.argmax(axis=0)]
            covered = ((low <= truth) & (truth <= high)).mean()
            rows.append({"model": name, "covered": covered, "peak": peak.mean()})
    summarise("An inverted U in age", rows, ("model",))


def verdicts(n_findings=100):
    """24 people, and 25 measures of which the first changes. Only its findings are counted."""
    rows, rng = [], np.random.default_rng(0)
    for cause in ("true", "true, with dropout", "one person", "motion"):
        n_tried = n_found = 0
        while n_found < n_findings:
            table = cohort(rng, [1] * 24, *((3, 0.2) if "dropout" in cause else (2, 0)))
            is_late = ((table.group == "patient") & (table.visit == 1)).to_numpy()
            values, motion = noise(rng, table, 25), rng.lognormal(-2, 0.3, len(table))
            volumes = 150 - rng.poisson(40 * motion)
            outlier = rng.choice(np.flatnonzero(is_late))
            if cause == "motion":
                motion *= 1 + is_late
                values[:, 0] += 12 * motion
            elif cause == "one person":  # 8 standard deviations, on an effect too small to find
                values[:, 0] += 0.8 * is_late + 7 * (table.index == outlier)
            else:
                values[:, 0] += 1.5 * is_late
            design, n_tried = design_of(table, formula="group"), n_tried + 1
            contrast, names = make_contrast(design, "c", DECLINE), list(map(str, range(25)))
            family = measure_family(values, names, design, contrast, Testing(n_permutations=199))
            if "0" in family.significant:
                checks = Checks(design, {MOTION: motion, VOLUMES: volumes * 1.0})
                robust, caveat = checks.judge(family.significant, contrast)["0"]
                named = f"rests on {table.participant_id[outlier]}" in (caveat or "")
                row = {"robust": robust, "names the person": named}
                rows.append({"cause": cause} | row | {"names motion": MOTION in (caveat or "")})
                n_found += 1
        print(f"{cause}: a finding in {n_found} of {n_tried} studies")
    summarise("Verdicts", rows, ("cause",))


if __name__ == "__main__":
    studies.run_parts(null, fitted, curve, verdicts)
