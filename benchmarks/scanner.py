"""Real voxels: the networks found, what is marked as an artefact, and changes of scanner.

python -m benchmarks.scanner [PART ...]
"""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import ndimage

from benchmarks import planting, studies
from benchmarks.findings import region_scores
from benchmarks.peer import canica_dual_regression
from benchmarks.planting import CHANGE, summarise
from benchmarks.studies import match, show, standardised
from lica_nipype.model.voxel_scale import unit_of

VOXEL_MM = 10


def smith_match(arrays, maps):
    return match(studies.smith_in_large_voxels(arrays.mask, arrays.affine), maps)[2]


def networks(n_seeds=5):
    arrays, rows = studies.real_voxels(), []
    centred = [x - x.mean(axis=0) for x in arrays.series]
    inputs = {"CanICA": centred, "CanICA, z-scored": [x / x.std(axis=0) for x in centred]}
    for q in (14, 20, "auto"):
        fits = [arrays.fit(q, random_seed=seed).components for seed in range(n_seeds)]
        agreement = min(match(*pair)[2].min() for pair in combinations(fits, 2))
        print(f"-n {q}: {len(fits[0])} components; the worst of any two seeds, r = {agreement:.4f}")
        found = {"ours": fits, "ours, unscaled": [arrays.fit(q, voxel_scale="none").components]}
        for name, series in inputs.items() if q != "auto" else ():
            where = series, arrays.mask, arrays.affine, q
            found[name] = [canica_dual_regression(*where, seed)[0] for seed in range(n_seeds)]
        for name, each in found.items():
            for r in (smith_match(arrays, maps) for maps in each):
                rows.append({"q": q, "method": name, "r": r.mean(), "over 0.5": (r >= 0.5).sum()})
    summarise("The match with Smith's ten networks, over seeds", rows, ("q", "method"))


def marks():
    real, parcels = studies.real_voxels(), studies.ds000220()
    for name, arrays, q in (
        ("Real voxels", real, 20),
        *(("ds000220", parcels, q) for q in (14, "auto")),
    ):
        analysis = arrays.fit(q)
        smith = studies.smith_in_large_voxels(arrays.mask, arrays.affine)
        r = (standardised(analysis.components) @ standardised(smith).T).max(axis=1)
        found = analysis.fit.artefacts
        table = pd.DataFrame({"Smith r": r, **found.measures, "reason": found.reasons})
        show(f"{name}, -n {q}", table.round(2))


def simulated_marks(n_studies=20):
    """A component is a network if it matches a true one, and an artefact if it holds none."""
    rows = []
    for seed in range(n_studies):
        study = planting.simulated(seed)
        arrays = studies.denoised(study)
        for q in (12, 20):
            analysis = arrays.fit(q)
            maps = analysis.components * unit_of(analysis.fit.scale)
            order, _, r = match(study.population_maps, maps)
            best = np.abs(standardised(maps) @ standardised(study.population_maps).T).max(axis=1)
            marked = analysis.artefacts
            row = {
                "networks": marked[order[r > 0.5]].mean(),
                "artefacts": marked[best < 0.3].mean(),
            }
            rows.append({"q": q} | row | {"number of artefacts": (best < 0.3).sum()})
    summarise("The share that is marked", rows, ("q",))


def smooth_field(mask, rng):
    """A random volume that changes over some 70 mm, with a deviation of 1 inside the mask."""
    field = ndimage.gaussian_filter(rng.standard_normal(mask.shape), 30 / VOXEL_MM)
    return (field - field[mask].mean()) / field[mask].std()


def noise_of(series):
    """The standard deviation of what 15 components leave."""
    left, sizes, right = np.linalg.svd(series - series.mean(axis=0), full_matrices=False)
    return np.linalg.norm(sizes[15:, None] * right[15:], axis=0) / np.sqrt(len(left) - 16)


def scanner_changes(arrays, rng):
    """Functions that change a scan's series (volumes, voxels), all in the same way."""
    mask, places = arrays.mask, np.argwhere(arrays.mask).T
    field = smooth_field(mask, rng)[mask]
    is_in_front = (arrays.affine[1, :3] @ places + arrays.affine[1, 3]) > 0
    forwards = np.eye(3)[np.abs(arrays.affine[1, :3]).argmax(), :, None] / VOXEL_MM
    shifts = smooth_field(mask, rng)[mask]

    def through(operation):
        """Apply an operation on volumes, without mixing in what lies outside the mask."""

        def change(series):
            volumes = np.zeros((len(series), *mask.shape))
            volumes[:, mask] = series
            return np.array(list(map(operation, volumes))) / operation(mask * 1.0)

        return change

    def distorted(mm):
        return through(lambda x: ndimage.map_coordinates(x, places + forwards * mm, order=1))

    def noisier(series):
        return series + rng.standard_normal(series.shape) * noise_of(series) * is_in_front

    return {
        "nothing": lambda series: series,
        "a coil field of 10%": lambda series: series * np.exp(0.1 * field),
        "a coil field of 25%": lambda series: series * np.exp(0.25 * field),
        "twice the noise variance in front": noisier,
        "a blur of 8 mm": through(lambda x: ndimage.gaussian_filter(x, 8 / 2.355 / VOXEL_MM)[mask]),
        "a distortion of up to 2 mm": distorted(2 * shifts / np.abs(shifts).max()),
        "a distortion with an SD of 2 mm": distorted(2 * shifts),
    }


def changed_studies(n_studies, chosen=""):
    """Yield the halved runs in random order, with each change of scanner at the second visit."""
    halves = studies.real_voxels(is_halved=True)
    # The checks of the images go by the session in a run's name.
    names = [scan.run.name for scan in halves.scans]
    others = (replace(x, run=replace(x.run, name=names[n ^ 1])) for n, x in enumerate(halves.scans))
    swapped = replace(halves, scans=list(others))
    for seed in range(n_studies):
        table = planting.shuffled(halves.table, rng := np.random.default_rng(seed))
        arrays = replace(halves, table=table).mixed(
            swapped, table.session_id != halves.table.session_id
        )
        for name, change in scanner_changes(arrays, rng).items():
            if re.search(chosen, name):
                yield name, arrays.changed(change, planting.sides(arrays.table)[0])


def false_changes(analysis):
    found = analysis.findings.query("p_study < 0.05")
    row = {"a finding": len(found) > 0, "a robust one": (found.robust == "true").any()}
    return analysis.rejections(CHANGE) | row


def changes(n_studies=40, chosen=""):
    rows = []
    for name, arrays in changed_studies(n_studies, chosen):
        for scale in ("noise", "none") if name.endswith("10%") else ("noise",):
            found = false_changes(arrays.fit(14, voxel_scale=scale))
            rows.append({"change": name, "scale": scale} | found)
    summarise("Nothing changed in the brain", rows, ("change", "scale"))


WITHOUT_A_MEAN = {
    "centred": lambda x: x - x.mean(axis=0),
    "z-scored": lambda x: (x - x.mean(axis=0)) / x.std(axis=0),
    "divided by its own noise": lambda x: (x - x.mean(axis=0)) / noise_of(x),
}


def without_a_mean(n_studies=10):
    rows = []
    for kind, removal in WITHOUT_A_MEAN.items():
        arrays = studies.real_voxels().changed(removal)
        r = [smith_match(arrays, arrays.fit(q).components).mean() for q in (14, 20)]
        print(f"{kind}: the match with Smith's networks is {r[0]:.3f} and {r[1]:.3f}")
        for name, own in changed_studies(n_studies, "10%|noise"):
            found = false_changes(own.changed(removal).fit(14))
            rows.append({"data": kind, "change": name} | found)
    summarise("Nothing changed in the brain", rows, ("data", "change"))


def simulated_without_a_mean(n_studies=8):
    """Here noise is most of a voxel's variance, as it is in small real voxels."""
    rows = []
    for seed in range(n_studies):
        rng, size = np.random.default_rng(seed), {"voxel_size": VOXEL_MM}
        arrays = studies.denoised(planting.simulated(seed, **size))
        noisier = scanner_changes(arrays, rng)["twice the noise variance in front"]
        noisy = arrays.changed(noisier, planting.sides(arrays.table)[0])
        study, fallen = planting.planted(arrays, seed, effect=0.6, **size)
        for kind, removal in WITHOUT_A_MEAN.items():
            row = {"data": kind} | noisy.changed(removal).fit(8).rejections(CHANGE)
            analysis = fallen.changed(removal).fit(8, formula="group")
            network = match(study.population_maps, analysis.components)[0][0]
            effect = region_scores(analysis, network, study.changed[0], 0.6).get("effect")
            rows.append(row | {"a fall of 0.6 reads": effect})
    summarise("Rejections with more noise in front, and a true change", rows, ("data",))


if __name__ == "__main__":
    studies.run_parts(
        networks, marks, simulated_marks, changes, without_a_mean, simulated_without_a_mean
    )
