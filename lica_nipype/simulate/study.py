"""A simulated study and its scans."""

from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd

from lica_nipype.arrays import BoolArray, FloatArray, IntArray
from lica_nipype.simulate.options import Options


@dataclass(frozen=True, eq=False)
class Scan:
    """One run: `bold` is a baseline, plus `time_courses @ maps`, plus what obscures them."""

    bold: FloatArray  # (T, V)
    maps: FloatArray  # (q, V), the same for all runs of a visit
    time_courses: FloatArray  # (T, q), in the units of `bold`
    confounds: pd.DataFrame | None


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The truth of a study. Voxels are in NumPy's order, `volume[mask]`."""

    preset: str
    options: Options
    mask: BoolArray
    affine: FloatArray
    table: pd.DataFrame  # a row per scan
    network_names: tuple[str, ...]
    population_maps: FloatArray  # (q, V): the expected map at baseline, s0
    nodes: IntArray  # (q, V): the node whose core a voxel is in, from 1; else 0
    changed: BoolArray  # (q, V): where an effect is planted
    beta_maps: FloatArray  # (visits, q, V): the last group's expected map minus the first's
    make_scan: Callable[[int], Scan] = field(repr=False)

    @property
    def repetition_time(self) -> float:
        return self.options.repetition_time

    def scan(self, index: int) -> Scan:
        """Generate the scan in row `index` of `table`, whatever was generated before."""
        return self.make_scan(range(len(self))[index])

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return f"Study({self.preset!r}, {len(self)} scans, {self.options})"
