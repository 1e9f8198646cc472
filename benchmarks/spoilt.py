"""The checks of images: their warnings on clean studies, and on studies with one visit spoilt.

python -m benchmarks.spoilt [PART ...]
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks import studies
from benchmarks.planting import summarise
from lica_nipype.errors import collect_warnings, merged
from lica_nipype.simulate import simulate

SMALL = {"n_subjects": 10, "n_networks": 3, "voxel_size": 14, "n_volumes": 100, "n_visits": 2}


def gain(rng, places):
    factor = np.exp(rng.choice([-1, 1]) * rng.uniform(0.05, 1))
    return lambda series: series * factor


def offset(rng, places):
    share = rng.uniform(-0.6, 1)
    return lambda series: series + share * np.abs(series).mean()


def clipping(rng, places):
    share = 1 - 10 ** rng.uniform(-3, -0.5)
    return lambda series: np.minimum(series, np.quantile(series, share))


def spikes(rng, places):
    count, size, axis = rng.integers(1, 12), 10 ** rng.uniform(-0.3, 1.5), rng.integers(3)

    def change(series):
        spoilt, step = series.copy(), size * np.median(series.std(axis=0))
        for volume in rng.choice(len(series), count, replace=False):
            spoilt[volume, places[axis] == rng.choice(places[axis])] -= step
        return spoilt

    return change


def missing_slab(rng, places):
    height = rng.choice([-1, 1]) * places[rng.integers(3)]
    is_lost = height > np.quantile(height, rng.uniform(0.85, 0.98))
    left = rng.choice([0, 1e-4, 0.02])
    return lambda x: np.where(is_lost, left * np.abs(x).mean() * rng.random(x.shape), x)


def rounding(rng, places):
    size, cut = 10 ** rng.uniform(-0.7, 0.4), rng.choice([np.round, np.trunc])

    def change(series):
        step = size * np.median(series.std(axis=0))
        return step * cut(series / step)

    return change


SPOILERS = {
    gain: "gain",
    offset: "offset",
    clipping: "clipped",
    spikes: "spikes",
    missing_slab: "next to no signal|brain is missing|wild voxels",
    rounding: "coarse",
}
"""Each draws a change of a scan's series. A warning names its cause if it has these words."""


def analysed(arrays, q, **options):
    """The warnings, the robust findings and the volumes censored by screening."""
    with collect_warnings(quietly=True) as said:
        analysis = arrays.fit(q, **options)
        found = analysis.findings.query("p_study < 0.05 and robust == 'true'")
    n_bad = sum(len(x.record.runs[0].bad_volumes) for x in analysis.visits)
    return merged(said), set(zip(found.measure, found["name"], strict=True)), n_bad


def null_study(seed, has_mean, **sizes):
    """A study in which nothing changes. Without a mean, it comes as from XCP-D."""
    arrays = studies.denoised(simulate(seed=seed, effect=0, dropout=0, **SMALL | sizes))
    if has_mean:
        return arrays
    options = {"smoothing": 0} | studies.UNTOUCHED

    def denoised(scan):
        run = replace(scan.run, series=scan.in_time(scan.denoised.coordinates), confounds=None)
        return studies.Scan(replace(run, mask=scan.denoised.mask), options)

    return replace(arrays, scans=list(map(denoised, arrays.scans)))


def spoilt_trials(arrays, rng, n_rounds=1, q=3):
    """Spoil the last visit in each way, and yield what came of it."""
    options = {"n_permutations": 200}
    before = analysed(arrays, q, **options)[1]
    is_last = arrays.table.session_id == arrays.table.session_id.max()
    for spoiler, words in n_rounds * list(SPOILERS.items()):
        change = spoiler(rng, np.argwhere(arrays.mask).T)
        said, found, _ = analysed(arrays.changed(change, is_last), q, **options)
        is_named = bool(re.search(words, " ".join(said)))
        yield {
            "spoiling": spoiler.__name__,
            "named": is_named,
            "a new robust finding": bool(found - before),
            "one that is not named": bool(found - before) and not is_named,
        }


def spoiling(n_studies=10):
    rows = []
    for seed, has_mean in np.ndindex(n_studies, 2):
        arrays = null_study(seed, has_mean, n_subjects=16)
        trials = spoilt_trials(arrays, np.random.default_rng([seed, has_mean]), 2)
        rows += [{"mean": bool(has_mean)} | row for row in trials]
    summarise("Null studies with one visit spoilt", rows, ("mean", "spoiling"))


def clean(n_studies=20):
    """Every warning of studies that nobody has spoilt."""

    def each():
        for seed in range(n_studies):
            sizes = [{}, {"n_subjects": 8, "voxel_size": 12}, {"n_visits": 2, "voxel_size": 8}]
            yield f"seed {seed}", studies.denoised(simulate(seed=seed, **sizes[seed % 3])), 8
        for n in (3, 250):
            yield f"{n} people", studies.denoised(simulate(**SMALL | {"n_subjects": n})), 3
        for preset in ("study1", "study2", "study3"):
            yield preset, studies.denoised(simulate(preset)), 3
        yield "real voxels", studies.real_voxels(), 14
        yield "real voxels, halved", studies.real_voxels(is_halved=True), 14
        yield "ds000220", studies.ds000220(), 14

    rows = []
    for name, arrays, q in each():
        formula = "group" if "group" in arrays.table and len(arrays.table) > 8 else None
        said, _, n_bad = analysed(arrays, q, formula=formula, n_permutations=0)
        print(*(f"{name}: {text}\n" for text in said), end="", flush=True)
        rows.append({"study": name, "warnings": len(said), "volumes censored": n_bad})
    studies.show("Clean studies", pd.DataFrame(rows))


if __name__ == "__main__":
    studies.run_parts(clean, spoiling)
