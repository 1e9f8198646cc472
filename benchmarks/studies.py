"""Simulated and real studies as denoised arrays, and how estimates are scored against truth."""

import subprocess
import sys
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.affines import voxel_sizes
from nilearn.image import resample_to_img
from scipy.optimize import linear_sum_assignment

from lica_nipype import LongitudinalICA
from lica_nipype.denoise.operator import Nuisance, effective_frames, kept_frames
from lica_nipype.images.grid import SurfaceGrid
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.regions import find_regions
from lica_nipype.model.subjects import Subjects
from lica_nipype.settings import Denoising, Modelling
from lica_nipype.stats.design import Design
from lica_nipype.stats.formula import parse_formula
from lica_nipype.stats.group_model import GroupModel

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"
SCRATCH = Path(__file__).parents[1] / "scratch"
MOTION_24P = r"^(trans|rot)_[xyz]"
ALL_36P = MOTION_24P + r"|^(csf|white_matter|global_signal)(_derivative1)?(_power2)?$"


def at(visit):
    return f"([group=patient, session={visit}] - [group=control, session={visit}])"


AT_LAST, DECLINE, CHANGE = at(3), f"{at(3)} - {at(1)}", "[session=3] - [session=1]"


@dataclass
class Arrays:
    series: list
    table: pd.DataFrame
    mask: np.ndarray
    affine: np.ndarray
    maps: np.ndarray | None = None
    time_courses: list | None = None
    frames: list | None = None
    """What denoising left of each scan's signal, which the command knows and the estimator not."""

    grayordinates: object = None

    @property
    def geometry(self):
        return geometry_of(self)

    def fit(self, n_components, **options):
        """The estimator, with the regions and strengths that the command would add."""
        model = LongitudinalICA(n_components, **options).fit(
            self.series,
            subjects=self.table.participant_id,
            sessions=self.table.session_id.str.removeprefix("ses-"),
            covariates=self.table,
        )
        own, people = model._group_model, Subjects(self.table.participant_id).or_scans()
        regions = find_regions(own.fit.unmixed, people, self.geometry)
        lengths = np.array([len(series) - 1 for series in self.series])
        amplitudes = own.fit.amplitudes * np.sqrt(lengths / (self.frames or lengths))[:, None]
        fit = replace(own.fit, regions=regions, amplitudes=amplitudes)
        model._group_model = GroupModel(fit, own.design, own.settings)
        return model

    def mixed(self, other, where):
        """These scans, with the `other` study's in their place `where`."""

        def mix(name):
            own, theirs = getattr(self, name), getattr(other, name)
            return own and [b if x else a for x, a, b in zip(where, own, theirs, strict=True)]

        return replace(self, series=mix("series"), frames=mix("frames"))


def geometry_of(study):
    if study.grayordinates is None:
        return Geometry.of_volume(study.mask, voxel_sizes(study.affine))
    return SurfaceGrid(study.grayordinates).geometry(np.ones(len(study.grayordinates), bool))


def denoised(study, where=None, is_light=False):
    """The default denoising, or with `is_light` 24P and no smoothing. A paper preset needs none.

    Given `where`, the other scans are skipped.
    """
    settings, scans = Denoising(smoothing=0) if is_light else Denoising(), []
    geometry = geometry_of(study)
    for index in range(len(study)):
        if where is not None and not where[index]:
            scans.append((None, np.empty_like(study.population_maps), None, None))
            continue
        scan = study.scan(index)
        bold, courses = scan.bold.astype(np.float32), scan.time_courses.astype(np.float32)
        frames = len(bold) - 1
        if scan.confounds is not None:
            confounds, band = scan.confounds.fillna(0), (settings.lower_bpf, settings.upper_bpf)
            moved = confounds.framewise_displacement.to_numpy()
            kept = kept_frames(len(bold), 0, moved, settings.fd_thresh)
            regressors = confounds.filter(regex=MOTION_24P if is_light else ALL_36P).to_numpy()
            operator = Nuisance(kept, regressors, study.repetition_time, band).operator()
            bold, courses = (operator.project(x)[0] for x in (bold, courses))
            geometry.smooth(bold, settings.smoothing)
            bold, courses = (operator.expand(x)[kept] for x in (bold, courses))
            frames = effective_frames(operator, study.repetition_time, band)
        scans.append((bold, scan.maps, courses, frames))
    series, maps, time_courses, frames = map(list, zip(*scans, strict=True))
    return Arrays(
        series,
        study.table,
        study.mask,
        study.affine,
        np.array(maps),
        time_courses,
        frames,
        study.grayordinates,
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
    return Arrays(series, table, mask, mask_image.affine)


def smith_networks(mask, affine):
    """The nine cortical networks of Smith et al. (2009), as (9, voxels)."""
    image = nib.load(next((REAL_DATA / "smith2009").glob("*.nii*")))
    target = nib.Nifti1Image(mask.astype(np.uint8), affine)
    return np.delete(resample_to_img(image, target).get_fdata()[mask].T, 4, axis=0)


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


def redesigned(model, table, formula, **modelling):
    """The same fit under another design, as `Results.with_design` gives on files."""
    table = table.assign(session=table.session_id.str.removeprefix("ses-"))
    design = Design(
        table, parse_formula(Modelling(formula, **modelling)), sorted(set(table.session))
    )
    changed = copy(model)
    changed._group_model = GroupModel(model._group_model.fit, design, model._group_model.settings)
    return changed


def relabelled(table, rng):
    """People dealt at random into two equal groups."""
    people = table.participant_id.unique()
    labels = rng.permutation(np.resize(["control", "patient"], len(people)))
    return table.assign(group=table.participant_id.map(dict(zip(people, labels, strict=True))))


def show(title, table):
    print(f"\n{title}\n{table.round(4).to_string()}", flush=True)


def rescaled(model, map_scale):
    """The same fit's tests under another --map-scale."""
    changed, own = copy(model), model._group_model
    changed._group_model = GroupModel(
        own.fit, own.design, replace(own.settings, map_scale=map_scale)
    )
    return changed
