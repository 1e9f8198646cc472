"""Whether "significant", "robust" and the intervals can be believed, in small and large studies.

python -m benchmarks.verdicts [small] [real_small] [uneven] [intervals] [atrophy]

Voxels are 8 to 12 mm wide, to save time.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import planting, studies
from benchmarks.planting import DECLINE, sides, summarise
from benchmarks.studies import match
from lica_nipype.images.reading import ImageFile
from lica_nipype.stats.models.findings import findings_table

COARSE = {"voxel_size": 10}
QUICK = {"formula": "group", "n_permutations": 199, "n_restarts": 1}
POOR = {"half as long": {"poor_length": 0.5}, "twice as noisy": {"poor_noise": 2}}


def people(arrays, chosen):
    return arrays.only(arrays.table.participant_id.isin(chosen).to_numpy())


def labelled(table, rng, n_patients):
    """Random visits, groups and sites of three, and a covariate with one wild value."""
    table = planting.shuffled(table, rng)
    order = table.participant_id.unique()
    rank = table.participant_id.map(dict(zip(order, rng.permutation(len(order)), strict=True)))
    sites, scores = rng.permutation(len(order)) // 3, np.append(15, rng.normal(size=len(order) - 1))
    return table.assign(
        group=np.where(rank < n_patients, "patient", "control"),
        site=[f"site{x}" for x in sites[rank]],
        score=rng.permutation(scores)[rank],
        rank=rank,
    )


def false_rates(analysis, table, seed, **options):
    """Whether the study has a finding, and the share of its tested contrasts with a false p_fwe."""
    own = analysis.under(table, n_permutations=199, random_seed=seed, **options)
    found = findings_table(own.families)
    tested = {name for (name, _), family in own.families.items() if family.maxima is not None}
    row = {"tested": len(tested), "declined": len({x for x, _ in own.families} - tested)}
    row["p_study"] = (found.p_study < 0.05).any()
    for measure in ("region", "cluster", "strength", "connectivity") if tested else ():
        row[measure] = found.contrast[found.measure == measure].nunique() / len(tested)
    return row


def small(n_studies=10, n_labellings=20, chosen=""):
    """Nothing is planted. The fit never sees the labels, so each serves for many."""
    group = {"formula": "group"}
    designs = {f"{a} against {b}": (a, b, group) for b in (10, 40) for a in (2, 3, 4, 6, 10)} | {
        "a cell of two": (12, 12, group),
        "21 sites of three": (31, 32, {"formula": "group + site"}),
        "randomised, 5 and 5": (5, 5, {"formula": "randomised(group)"}),
        "one wild covariate": (12, 12, {"formula": "score"}),
    }
    rows = []
    for seed in range(5000, 5000 + n_studies):
        rng = np.random.default_rng(seed)
        pool = studies.denoised(
            planting.simulated(seed, n_subjects=63, n_networks=4, voxel_size=12)
        )
        for name, (n_patients, n_controls, options) in (
            x for x in designs.items() if chosen in x[0]
        ):
            arrays = people(pool, pool.table.participant_id.unique()[: n_patients + n_controls])
            analysis = arrays.fit(4)
            for _ in range(n_labellings):
                table = labelled(arrays.table, rng, n_patients)
                if name == "a cell of two":  # A visit without a group is left out of the tests.
                    table.loc[(table["rank"] < 10) & (table.session_id == "ses-2"), "group"] = None
                rows.append({"design": name} | false_rates(analysis, table, len(rows), **options))
    summarise("Small groups, nothing planted", rows, ("design",))


def real_small(n_labellings=200):
    """ds000220 with its visits swapped at random. Copies of a parcel's voxel are left out."""
    analysis, rng, rows = planting.real_fit_by_parcel(), np.random.default_rng(0), []
    for n_patients, n_controls in (*((n, 10) for n in (2, 3, 4, 6, 10)), (6, 18)):
        for _ in range(n_labellings):
            table = labelled(planting.real().table, rng, n_patients)
            table.loc[table["rank"] >= n_patients + n_controls, "group"] = None
            found = false_rates(analysis, table, len(rows), formula="group")
            rows.append({"design": f"{n_patients} against {n_controls}"} | found)
    summarise("ds000220, nothing planted", rows, ("design",))


def robust(analysis):
    return analysis.findings.query("p_study < 0.05 and robust == 'true'")


def verdict_on_the_node(analysis, study):
    """Whether the first network's changed node was found, as a region, and whether robustly."""
    regions, network = analysis.fit.regions, match(study.population_maps, analysis.components)[0][0]
    overlaps = regions.count(study.changed[0]) * (regions.components == network)
    names = np.array(regions.names(analysis.model.names))[overlaps > 0.1 * regions.sizes]
    found = analysis.findings.query("p_study < 0.05")
    return {
        "the fall is found": found.name.isin(names).any(),
        "and is robust": robust(analysis).name.isin(names).any(),
    }


def uneven(n_pools=2, n_drawn=6, first=6100):
    """Studies of 500 people, and of 120 who are drawn from them. A fall is in the poor scans."""
    rows, size = [], {"n_subjects": 500} | COARSE
    for seed in range(first, first + n_pools):
        rng, study = np.random.default_rng(seed), planting.simulated(seed, **size)
        visit, _, both = sides(study.table)
        even, everyone = studies.denoised(study, ~both), study.table.participant_id.unique()
        samples = [everyone, *(rng.choice(everyone, 120, False) for _ in range(n_drawn))]
        for number, (name, options) in enumerate(POOR.items()):
            options = size | options | {"poor_visit": 2}
            poor = studies.denoised(planting.simulated(seed, **options), visit, min_time=0)
            fallen = planting.simulated(seed, effect=0.3, **options)
            late = studies.denoised(fallen, both, min_time=0)
            cases = {"one visit": visit, "one group's visit": both}
            for turn, (where, is_poor) in enumerate(cases.items(), number):
                null = even.mixed(poor, is_poor)
                for count, chosen in enumerate(samples):
                    analysis = people(null, chosen).fit(8, **QUICK)
                    row = {"people": len(chosen), "scans": f"{where} {name}"}
                    row["a finding"] = (analysis.findings.p_study < 0.05).any()
                    row["a robust one"] = len(robust(analysis)) > 0
                    if (count + turn + seed) % 2:
                        arrays = people(null.mixed(late, both), chosen)
                        analysis = arrays.fit(8, **QUICK)
                        row |= verdict_on_the_node(analysis, fallen)
                    rows.append(row)
        summarise(f"Uneven studies, up to seed {seed}", rows, ("people", "scans"))


def planted_rows(arrays, study):
    """The rows of the region, the strength and the connection that changed."""
    analysis = arrays.fit(8, formula="group", n_permutations=0)
    order, regions = match(study.population_maps, analysis.components)[0], analysis.fit.regions
    region = (regions.count(study.changed[0]) * (regions.components == order[0])).argmax()
    pair = np.flatnonzero(np.isin(np.triu_indices(8, 1), order[2:4]).all(axis=0))[0]
    for measure, index in (("regions", region), ("strength", order[1]), ("connectivity", pair)):
        row = analysis.table(measure, DECLINE).reindex([index]).iloc[0]
        yield {"measure": measure} | row[["effect", "ci_low", "ci_high"]].to_dict()


def intervals(n_studies=40, n_small=4):
    """Studies of 200 people, each of which also gives some separate studies of 24.

    A connection's true change is the mean, over all studies, of that in the true time courses.
    """
    rows, changes = [], []
    effects = {"effect": 0.3, "strength_effect": 0.3, "connectivity_effect": 0.3}
    for seed in range(7000, 7000 + n_studies):
        study = planting.simulated(seed, n_subjects=200, **effects, **COARSE)
        arrays, (visit, group, _) = studies.denoised(study), sides(study.table)
        z = np.arctanh([np.corrcoef(own[:, 2:4].T)[0, 1] for own in arrays.time_courses])
        changes.append(4 * np.mean(z * (2 * visit - 1) * (2 * group - 1)))
        by_group = study.table.participant_id.unique().reshape(2, -1)
        parts = (by_group[:, 12 * n : 12 * n + 12].ravel() for n in range(n_small))
        for chosen in (by_group.ravel(), *parts):
            rows += [
                {"people": len(chosen)} | x for x in planted_rows(people(arrays, chosen), study)
            ]
    table = pd.DataFrame(rows)
    truths = {"regions": -0.3, "strength": np.log(0.7), "connectivity": np.mean(changes)}
    table["truth"] = table.measure.map(truths)
    table["covered"] = table.truth.between(table.pop("ci_low"), table.pop("ci_high"))
    summarise("95% intervals", table.where(table.effect.notna()).dropna(), ("people", "measure"))


def grey_matter(analysis, study, loss, folder, rng):
    """Write an image for each visit, with a level for each person, and an error for each visit."""
    numbers, is_late = pd.factorize(study.table.participant_id)[0], sides(study.table)[2]
    levels = rng.normal(0.6, 0.05, numbers.max() + 1)[numbers] + rng.normal(0, 0.015, len(numbers))
    paths = [Path(folder, f"{n}.nii") for n in range(len(levels))]
    for path, level, own in zip(paths, levels, is_late, strict=True):
        values = level * (1 - loss * own * study.changed[0]) + rng.normal(
            0, 0.05, analysis.mask.size
        )
        analysis.mask.image(values[None].astype(np.float32), ["gm"]).to_filename(path)
    return replace(analysis, images={"gm": list(map(ImageFile.open, paths))})


def atrophy(n_studies=40, first=8000):
    """A node falls by 60% in the patients, with as much of its grey matter or with none."""
    rows, rng = [], np.random.default_rng(0)
    for seed in range(first, first + n_studies):
        for loss, options in (
            (0.6, {}),
            (0, {"coil_visit": 2, "poor_visit": 2, "poor_noise": 1.2}),
        ):
            study = planting.simulated(seed, effect=0.6, voxel_size=8, **options)
            plain = studies.denoised(study).fit(8, **QUICK)
            with tempfile.TemporaryDirectory() as folder:
                analysis = grey_matter(plain, study, loss, folder, rng)
                row = {"case": "atrophy" if loss else "no atrophy, and a new scanner"}
                row |= verdict_on_the_node(analysis, study) | {
                    "any robust": len(robust(analysis)) > 0
                }
            rows.append(row | {"without --check-images": len(robust(plain)) > 0})
    summarise("Grey matter", rows, ("case",))


if __name__ == "__main__":
    studies.run_parts(small, real_small, uneven, intervals, atrophy)
