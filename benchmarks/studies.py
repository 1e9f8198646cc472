"""Simulated and real studies in memory, and how estimates are scored against the truth.

The studies go through the command's own analysis, by way of `lica_nipype.stages.memory`.
"""

import subprocess
import sys
import warnings
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.image import resample_to_img
from scipy import ndimage
from scipy.optimize import linear_sum_assignment

from benchmarks.peer import canica_dual_regression, group_maps, packed
from lica_nipype import LongitudinalICA
from lica_nipype.arrays import threads
from lica_nipype.images.grid import Mask, SurfaceGrid, VolumeGrid
from lica_nipype.model.fit import time_courses
from lica_nipype.settings import NO_DENOISING, Settings
from lica_nipype.stages.memory import HeldAnalysis, HeldRun, reduce_held
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.measures import MEASURES as MEASURED
from lica_nipype.stats.parsing.formula import parse_formula
from lica_nipype.stats.resampling import family_wise

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"
SCRATCH = Path(__file__).parents[1] / "scratch"
MOTION_24P = r"^(trans|rot)_[xyz]"
UNTOUCHED = NO_DENOISING | {"smoothing": 0, "min_time": 0}
LIGHT = {"nuisance_regressors": "24P", "smoothing": 0}
MEASURES = tuple(measure.table for measure in MEASURED if measure.is_asked(Settings().testing))


def at(visit):
    return f"([group=patient, session={visit}] - [group=control, session={visit}])"


AT_LAST, DECLINE, CHANGE = at(3), f"{at(3)} - {at(1)}", "[session=3] - [session=1]"


def design_of(table, settings):
    table = table.assign(session=table.session_id.str.removeprefix("ses-"))
    return Design(table, parse_formula(settings.modelling), sorted(set(table.session)))


class Analysis(HeldAnalysis):
    """An analysis, with the arrays that the command would write."""

    @property
    def components(self):
        return self.model.population.maps

    @property
    def artefacts(self):
        return self.model.artefacts(self.settings.testing)

    @cached_property
    def visit_maps(self):
        maps = np.empty(self.fit.unmixed.shape, np.float32)
        for person, scans in enumerate(self.details.subjects.scans):
            for scan, own in zip(scans, self.details.shrunk_maps(self.fit, person)[0], strict=True):
                maps[scan] = self.model.on_map_scale(own, scan)
        return maps

    @property
    def time_courses(self):
        """Each scan's time courses, without its censored volumes."""
        kept = (x.courses[0][~np.isnan(x.courses[0][:, 0])] for x in self.visits)
        return list(map(time_courses, kept, self.details.loadings))

    def under(self, table=None, **options):
        """The same fit with another table, design, map scale or tests."""
        settings = Settings.from_options(self.settings.options() | options)
        table = (
            self.design.table.assign(session_id=self.design.table.session)
            if table is None
            else table
        )
        return replace(self, settings=settings, design=design_of(table, settings))

    def _asked(self, expression, options):
        return make_contrast(self.design, "c", expression), replace(
            self.settings.testing, **options
        )

    def test(self, expression, n_permutations=0, **options):
        """The test of every voxel."""
        asked = self._asked(expression, options | {"n_permutations": n_permutations})
        return self.model.test(*asked, self.mask.geometry)

    def table(self, measure, expression, **options):
        """The tests of a measure, which is regions, strength or connectivity, without artefacts."""
        family = next(x for x in MEASURED if x.table == measure).test(
            self.model, *self._asked(expression, options)
        )
        return family.table if family.is_artefact is None else family.table[~family.is_artefact]

    def rejections(self, expression, **options):
        """The share of the networks' tests with p < 0.05. Voxels are those inside regions."""
        inside = (self.fit.regions.labels > 0) & ~self.artefacts[:, None]
        p = {"voxels": self.test(expression).p[inside]}
        p |= {x: self.table(x, expression, n_permutations=0, **options).p for x in MEASURES}
        return {name: np.mean(own < 0.05) for name, own in p.items()}


@dataclass(eq=False)
class Scan:
    """A run, which is denoised and reduced only once however many studies it is part of."""

    run: HeldRun
    options: dict
    """The command's options for its denoising."""
    maps: np.ndarray | None = None
    courses: np.ndarray | None = None
    """With `maps`, the truth of a simulated run."""
    _reduced: dict = field(default_factory=dict, init=False)

    @cached_property
    def denoised(self):
        return self.run.denoised(Settings.from_options(self.options))

    def reduced(self, settings):
        key = settings.fitting.stored_dimensions, settings.fitting.voxel_scale
        if key not in self._reduced:
            self._reduced[key] = reduce_held(self.denoised, settings)
        return self._reduced[key]

    def in_time(self, coordinates):
        operator = self.denoised.operator
        return operator.expand(coordinates)[operator.kept]

    def changed(self, change):
        """The scan with `change` applied to its series (volumes, voxels)."""
        return replace(self, run=replace(self.run, series=change(self.run.series)))


@dataclass
class Arrays:
    """A study in memory. Its voxels are `volume[mask]`."""

    scans: list
    table: pd.DataFrame
    mask: np.ndarray
    affine: np.ndarray

    @property
    def series(self):
        """The denoised scans, with their mean. A voxel that counts as missing is 0."""
        return [
            own.mask.spread(x.in_time(own.coordinates) + own.means[1])[:, x.run.mask.inside]
            for x, own in ((x, x.denoised) for x in self.scans)
        ]

    @property
    def maps(self):
        return np.array([scan.maps for scan in self.scans])

    @property
    def time_courses(self):
        """The true time courses, denoised as the scans are."""
        return [x.in_time(x.denoised.operator.project(x.courses.copy())[0]) for x in self.scans]

    def fit(self, n_components, template=None, **options):
        """Analyse the study as the command would with these options."""
        options = self.scans[0].options | {"n_components": n_components} | options
        settings = Settings.from_options(options)
        if template:
            settings = replace(settings, fitting=settings.fitting.for_networks(n_components, True))
        with threads(1):
            visits = [scan.reduced(settings) for scan in self.scans]
            return Analysis.of(visits, settings, design_of(self.table, settings), template)

    def estimator(self, n_components, **options):
        """`LongitudinalICA`, fitted to the denoised scans."""
        return LongitudinalICA(n_components, **options).fit(
            self.series,
            subjects=self.table.participant_id,
            sessions=self.table.session_id.str.removeprefix("ses-"),
            covariates=self.table,
        )

    def canica(self, n_components):
        """CanICA's maps alone, of z-scored scans."""
        scored = [(x - x.mean(axis=0)) / x.std(axis=0) for x in self.series]
        images = [packed(x.astype(np.float32), self.affine) for x in scored]
        return group_maps(images, self.mask.sum(), self.affine, n_components, 0, 1)

    def peer(self, n_components, seed=0):
        """CanICA's maps of z-scored scans, and dual regression's. Both are a share of the mean."""
        scans = [x / x.mean(axis=0) - 1 for x in self.series]
        deviations = np.array([x.std(axis=0) for x in scans])
        scored = (x / own for x, own in zip(scans, deviations, strict=True))
        maps = canica_dual_regression(scored, self.mask, self.affine, n_components, seed)
        return maps[0] * deviations.mean(axis=0), maps[1] * deviations[:, None]

    def only(self, rows):
        rows = np.arange(len(self.scans))[rows]
        table = self.table.iloc[rows].reset_index(drop=True)
        return replace(self, scans=[self.scans[row] for row in rows], table=table)

    def mixed(self, other, where):
        """These scans, with the `other` study's in their place `where`."""
        pairs = zip(self.scans, other.scans, where, strict=True)
        return replace(self, scans=[b if is_other else a for a, b, is_other in pairs])

    def changed(self, change, where=True):
        """The study with `change` applied to the series of the scans `where`."""
        pairs = zip(self.scans, np.broadcast_to(where, len(self.scans)), strict=True)
        return replace(self, scans=[x.changed(change) if chosen else x for x, chosen in pairs])


def _held(table, mask, affine, grayordinates, space):
    """Each row's file name, and a mask that lists its voxels in the order of `volume[mask]`."""
    names = [f"{x.participant_id}_{x.session_id}_space-{space}_bold" for x in table.itertuples()]
    if grayordinates is not None:
        return names, Mask(SurfaceGrid(grayordinates), np.ones(len(grayordinates), bool))
    return names, Mask(VolumeGrid(mask.shape[::-1], affine[:, [2, 1, 0, 3]]), mask.ravel())


def denoised(study, where=None, is_light=False, table=None, **given):
    """A simulated study under the default denoising, or with `is_light` 24P and no smoothing.

    A paper preset gets none. Given `where`, the other scans are not made.
    """
    table, is_cifti = study.table if table is None else table, study.grayordinates is not None
    space = "fsLR" if is_cifti else "MNI152NLin2009cAsym"
    names, mask = _held(table, study.mask, study.affine, study.grayordinates, space)

    def make(index):
        own = study.scan(index)
        options = UNTOUCHED if own.confounds is None else LIGHT if is_light else {}
        options = options | {"file_format": "cifti" if is_cifti else "nifti"} | given
        run = HeldRun(names[index], own.bold, mask, study.repetition_time, own.confounds)
        return Scan(run, options, own.maps, own.time_courses.astype(np.float32))

    scans = [make(i) if where is None or where[i] else None for i in range(len(study))]
    return Arrays(scans, table, study.mask, study.affine)


def _real(series, table, mask, affine, options):
    names, own = _held(table, mask, affine, None, "MNI152NLin6Asym")
    runs = (HeldRun(name, x, own, 2.0) for name, x in zip(names, series, strict=True))
    return Arrays([Scan(run, options) for run in runs], table, mask, affine)


def real_voxels(is_halved=False):
    """The real voxelwise runs, whole or with each one's halves as two visits."""
    with np.load(REAL_DATA / "voxels" / "runs.npz") as file:
        mask, affine = file["mask"], file["affine"]
        runs = (file["mean"][:, None] + file["deviation"]).astype(np.float32)
    n_visits = 1 + is_halved
    rows = [(f"sub-{n + 1:02d}", f"ses-{k + 1}") for n, k in np.ndindex(len(runs), n_visits)]
    table = pd.DataFrame(rows, columns=["participant_id", "session_id"])
    series = [part for run in runs for part in np.split(run, n_visits)]
    return _real(
        series, table, mask, affine, {"nuisance_regressors": "none", "smoothing": 0, "min_time": 0}
    )


def ds000220_folder():
    folder = SCRATCH / "ds000220"
    if not (folder / "participants.tsv").exists():
        subprocess.run([sys.executable, REAL_DATA / "ds000220/make_bids.py", folder], check=True)
    return folder


def ds000220():
    folder = ds000220_folder()
    bolds = sorted(folder.glob("sub-*/ses-*/func/*desc-preproc_bold.nii.gz"))
    mask_image = nib.load(next(folder.glob("sub-*/ses-*/func/*mask.nii.gz")))
    mask = np.asanyarray(mask_image.dataobj) > 0
    series = [nib.load(path).get_fdata(dtype=np.float32)[mask].T for path in bolds]
    table = pd.DataFrame(
        [path.parts[-4:-2] for path in bolds], columns=["participant_id", "session_id"]
    )
    table = table.merge(pd.read_csv(folder / "participants.tsv", sep="\t"))
    return _real(series, table, mask, mask_image.affine, UNTOUCHED)


def smith_networks(mask, affine):
    """The nine cortical networks of Smith et al. (2009), as (9, voxels)."""
    image = nib.load(next((REAL_DATA / "smith2009").glob("*.nii*")))
    target = nib.Nifti1Image(mask.astype(np.uint8), affine)
    return np.delete(resample_to_img(image, target).get_fdata()[mask].T, 4, axis=0)


@cache
def _smith_by_centimetre():
    image = nib.load(next((REAL_DATA / "smith2009").glob("*.nii*")))
    return nib.Nifti1Image(ndimage.uniform_filter(image.get_fdata(), (5, 5, 5, 1)), image.affine)


def smith_in_large_voxels(mask, affine):
    """All ten networks, each averaged over voxels of 10 mm, as (10, voxels)."""
    target = nib.Nifti1Image(mask.astype(np.uint8), affine)
    return resample_to_img(_smith_by_centimetre(), target, "linear").get_fdata()[mask].T


def standardised(rows):
    rows = rows - rows.mean(axis=-1, keepdims=True)
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def match(truth, estimates):
    """For each true map: the estimate matched to it one to one, its sign, and their |r|."""
    r = standardised(truth) @ standardised(estimates).T
    rows, columns = linear_sum_assignment(np.abs(r), maximize=True)
    return columns, np.sign(r[rows, columns]), np.abs(r[rows, columns])


def mean_correlation(truth, estimates):
    return float(np.vecdot(standardised(truth), standardised(estimates)).mean())


def relabelled(table, rng):
    """People dealt at random into two equal groups."""
    people = table.participant_id.unique()
    labels = rng.permutation(np.resize(["control", "patient"], len(people)))
    return table.assign(group=table.participant_id.map(dict(zip(people, labels, strict=True))))


def run_parts(*parts):
    """Run the functions that the command line names, or all of them."""
    warnings.simplefilter("ignore")
    family_wise.WORTH_COMPILING = 1e6  # Many studies share the time that the loading takes.
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def show(title, table):
    print(f"\n{title}\n{table.round(4).to_string()}", flush=True)
