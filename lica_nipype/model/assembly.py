"""The function that assembles every fit, for the command and for the estimator."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, parallel_map, standardised
from lica_nipype.errors import InputError
from lica_nipype.model.fit import Fit, FitDetails
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.networks import Workspace, estimate_networks
from lica_nipype.model.order import choose_order
from lica_nipype.model.regions import find_regions
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.templates import PRESENCE_LEVEL, presence
from lica_nipype.model.voxel_scale import VoxelScale
from lica_nipype.model.whitening import MaskedScan, WhitenedScans
from lica_nipype.phrases import some
from lica_nipype.progress import log
from lica_nipype.settings import Fitting


@dataclass(frozen=True)
class ReducedScans:
    """The input of a fit. Each sequence has an item for each scan."""

    load: Callable[[int, int], MaskedScan]
    """A function of a scan's index and a count, which returns at least that many components."""
    names: Sequence[str]
    subjects: Sequence[Hashable]
    ranks: Sequence[int]
    """The number of dimensions that denoising left."""
    per_frame: FloatArray
    """The factor that converts the norm of a time course to its standard deviation."""
    testable: BoolArray
    """(voxels,) the voxels that enough scans cover to be tested."""
    geometry: Geometry | None = None
    """Where the voxels lie. Without that there are no regions."""


def fit_networks(
    reduced: ReducedScans,
    design: FloatArray,
    settings: Fitting,
    workspace: Workspace,
    template: FloatArray | None = None,
) -> tuple[Fit, FitDetails]:
    """Scale the voxels, choose the number of networks, and estimate networks and regions.

    The command and `LongitudinalICA` both fit through this function. Only the published methods
    look at `design`, the design matrix.
    """
    ranks, n_scans, n_voxels = np.array(reduced.ranks), len(reduced.ranks), len(reduced.testable)
    scale = _scale_of(reduced) if settings.scales_voxels else None

    def load(index: int, count: int) -> MaskedScan:
        return reduced.load(index, count).on_scale(scale)

    q = choose_order(settings, load, ranks, n_voxels, workspace.temporary)
    log.info(f"Fitting {q} components to {n_scans} visits on {n_voxels} voxels")
    size = min(2 * q if template is None else settings.stored_dimensions, int(ranks.max()))
    scans = WhitenedScans(lambda i: load(i, size), (n_scans, size, n_voxels), workspace.temporary)
    least = q if template is None else settings.fewest_dimensions
    if flat := [x for x, rank in zip(reduced.names, scans.ranks, strict=True) if rank < least]:
        raise InputError(
            f"Inside the analysis mask, {some(flat)} have under {least} dimensions. Ask for fewer "
            "components, or use a larger mask."
        )
    subjects = Subjects(reduced.subjects).or_scans()
    fit, details = estimate_networks(
        scans, q, subjects, design, reduced.per_frame, settings, workspace, template
    )
    if template is not None:
        likeness = np.vecdot(standardised(fit.population.maps), standardised(template))
        is_present = presence(scans, template, reduced.geometry) <= PRESENCE_LEVEL
        fit = replace(fit, template_r=likeness, present=is_present)
    regions = find_regions(fit.unmixed, subjects, reduced.geometry) if reduced.geometry else None
    return replace(fit, testable=reduced.testable, regions=regions, scale=scale), details


def _scale_of(reduced: ReducedScans) -> VoxelScale:
    scales = parallel_map(lambda index: reduced.load(index, 1).scale, range(len(reduced.names)))
    return VoxelScale.of_study(filter(None, scales))
