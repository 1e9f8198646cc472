"""Maps, power and `-n auto` beside nilearn's CanICA plus dual regression, on the same data.

python -m benchmarks.accuracy [realistic] [ceiling] [artefacts] [flat] [real]
"""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import studies
from benchmarks.studies import AT_LAST, DECLINE, match, mean_correlation, show
from lica_nipype.simulate import simulate


def welch(maps, table):
    """p-values (q, V) of the difference in change, and of the difference at the last visit."""
    rows = table.reset_index().pivot(
        index=["group", "participant_id"], columns="session_id", values="index"
    )
    rows = rows.dropna(subset=["ses-1", "ses-3"])
    last = [maps[rows.loc[group, "ses-3"].astype(int)] for group in ("patient", "control")]
    first = [maps[rows.loc[group, "ses-1"].astype(int)] for group in ("patient", "control")]
    changes = [after - before for after, before in zip(last, first, strict=True)]
    return [stats.ttest_ind(*groups, equal_var=False).pvalue for groups in (changes, last)]


def score(study, arrays, population, visits, p_values):
    order, signs, r = match(study.population_maps, population)
    decline, at_last = (p[order] < 0.05 for p in p_values)
    return {
        "population r": r.mean(),
        "visit r": mean_correlation(arrays.maps, visits[:, order] * signs[:, None]),
        "power, change": decline[study.changed].mean(),
        "power, last visit": at_last[study.changed].mean(),
        "unchanged nodes": decline[0, study.nodes[0] > 1].mean(),
    }


def one_study(seed, **options):
    study = simulate(seed=seed, **options)
    arrays = studies.denoised(study)
    analysis = arrays.fit("auto", formula="group")
    chosen = len(analysis.components)
    analysis = analysis if chosen == 8 else arrays.fit(8, formula="group")
    for name, own in {
        "blind-em": analysis,
        "blind-em, signal": analysis.under(map_scale="signal"),
        "blind-em, unscaled": arrays.fit(8, formula="group", voxel_scale="none"),
    }.items():
        p_values = [own.test(contrast).p for contrast in (DECLINE, AT_LAST)]
        scores = score(study, arrays, own.components, own.visit_maps, p_values)
        yield {"method": name, "auto": chosen} | scores
    population, visits = arrays.peer(8, seed)
    yield {"method": "CanICA + dual regression"} | score(
        study, arrays, population, visits, welch(visits, arrays.table)
    )


def real_study(n_seeds):
    arrays = studies.ds000220()
    smith = studies.smith_networks(arrays.mask, arrays.affine)
    for seed in range(n_seeds):
        ours = arrays.fit(14, random_seed=seed).components
        theirs = arrays.peer(14, seed)[0]
        yield {
            "seed": seed,
            "blind-em": match(smith, ours)[2].mean(),
            "CanICA": match(smith, theirs)[2].mean(),
        }
    print("ds000220, -n auto:", len(arrays.fit("auto").components))


def compare(title, n_seeds, **options):
    table = pd.DataFrame([row for seed in range(n_seeds) for row in one_study(seed, **options)])
    show(f"{title}, {n_seeds} seeds", table.drop(columns="auto").groupby("method").mean())
    print("-n auto, for 8 networks:", np.array(table.query("method == 'blind-em'").auto, int))


def realistic():
    compare("Realistic simulations", 20)


def artefacts():
    """Where the gain in power lies, and what less noise does to unchanged nodes."""
    for noise, strength in ((0.9, 2), (0.9, 3), (0.55, 1)):
        title = f"--noise {noise} --artefact-strength {strength}"
        compare(title, 5, artefact_strength=strength, noise=noise)


def ceiling():
    """Regression on the true time courses, which no method knows, with the peer's test."""
    rows = []
    for seed in range(20):
        study = simulate(seed=seed)
        arrays = studies.denoised(study)
        pairs = zip(arrays.time_courses, arrays.series, strict=True)
        maps = np.array(
            [np.linalg.pinv(x) @ (series / series.mean(axis=0) - 1) for x, series in pairs]
        )
        rows.append(score(study, arrays, maps.mean(axis=0), maps, welch(maps, arrays.table)))
    show("Given the true time courses", pd.DataFrame(rows).mean())


def flat():
    compare("A flat mean and even noise", 10, scanner=False)


def real():
    show("ds000220, mean r with Smith's networks", pd.DataFrame(real_study(3)))


if __name__ == "__main__":
    studies.run_parts(realistic, ceiling, artefacts, flat, real)
