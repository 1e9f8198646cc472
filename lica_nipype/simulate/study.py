"""A simulated study and its scans."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from lica_nipype.arrays import BoolArray, FloatArray, IntArray
from lica_nipype.simulate.options import Options


@dataclass(frozen=True, eq=False)
class Scan:
    """One simulated run, of T volumes, V voxels and q networks.

    Attributes
    ----------
    bold : numpy.ndarray of shape (T, V)
        The images: a baseline, plus `time_courses @ maps`, plus noise and artefacts. With a
        scanner, each voxel is then multiplied by its gain, which is its mean over 1000.
    maps : numpy.ndarray of shape (q, V)
        The true maps, which are the same for all runs of a visit.
    time_courses : numpy.ndarray of shape (T, q)
        The true time courses, in the units of `bold`.
    confounds : pandas.DataFrame or None
        The confounds, named as fMRIPrep names them. The paper's studies have none.
    """

    bold: FloatArray
    maps: FloatArray
    time_courses: FloatArray
    confounds: pd.DataFrame | None


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A simulated study and its true networks and effects.

    There are q networks and V voxels, in the order of `volume[mask]`. `len(study)` is the number
    of scans.

    Attributes
    ----------
    preset : str
        The kind of study.
    options : Options
        The value of every option of the preset.
    mask : numpy.ndarray of bool
        The 3D brain mask.
    affine : numpy.ndarray of shape (4, 4)
        The transform from voxel indices to millimetres.
    table : pandas.DataFrame
        A row for each scan, with its participant, session, run and covariates.
    network_names : tuple of str
        The name of each network.
    population_maps : numpy.ndarray of shape (q, V)
        The expected maps at baseline, the paper's s0.
    nodes : numpy.ndarray of int, of shape (q, V)
        The number, from 1, of the blob whose core holds the voxel, or 0 outside every core.
    changed : numpy.ndarray of bool, of shape (q, V)
        The voxels where an effect is planted.
    beta_maps : numpy.ndarray of shape (visits, q, V)
        The last group's expected maps minus the first group's, at each visit.
    grayordinates : nibabel.cifti2.BrainModelAxis or None
        With `file_format="cifti"`, the V grayordinates, which then take the place of the voxels.
    repetition_time : float
        The seconds between volumes.
    """

    preset: str
    options: Options
    mask: BoolArray
    affine: FloatArray
    table: pd.DataFrame
    network_names: tuple[str, ...]
    population_maps: FloatArray
    nodes: IntArray
    changed: BoolArray
    beta_maps: FloatArray
    make_scan: Callable[[int], Scan] = field(repr=False)
    grayordinates: Any = None

    @property
    def repetition_time(self) -> float:
        return self.options.repetition_time

    def scan(self, index: int) -> Scan:
        """Generate one scan. It is the same whichever scans were generated before it.

        Parameters
        ----------
        index : int
            The scan's row in `table`. A negative index counts from the end.

        Returns
        -------
        Scan
            The run's images, true maps, true time courses and confounds.
        """
        return self.make_scan(range(len(self))[index])

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return f"Study({self.preset!r}, {len(self)} scans, {self.options})"
