"""A fit: the networks of a study and each scan's version of them, before any test."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, IntArray, Selected, Stack
from lica_nipype.model.artefacts import Artefacts
from lica_nipype.model.iteration import Convergence
from lica_nipype.model.population import Population
from lica_nipype.model.regions import Regions
from lica_nipype.model.scan_quality import noise_gains
from lica_nipype.model.shrinkage import Prior
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.visit_maps import VisitModel
from lica_nipype.model.voxel_scale import VoxelScale


@dataclass(frozen=True)
class Fit:
    """The maps and measures that can be tested under any design.

    There are q networks, in order of explained variance, each with a positively skewed map. A
    template gives them its own order.
    """

    unmixed: Stack
    """(scans, q, voxels) each scan's unshrunk maps."""
    noise_gains: FloatArray | None
    """(scans, q) the factors by which `unmixed` was corrected for noise. Only blind-em has them."""
    signal_scales: FloatArray
    """(scans, q) the factors that take `unmixed` to the units of the signal."""
    amplitudes: FloatArray
    """(scans, q) each network's strength: the standard deviation of its time course."""
    connectivity: FloatArray
    """(scans, q, q) correlations between the time courses of the networks' cores."""
    scan_fits: FloatArray
    """(scans, q) the correlation of each scan's map with the population map."""
    active: BoolArray
    """(q, voxels) the voxels that belong to each network, judged without the design."""
    testable: BoolArray
    """(voxels,) the voxels that enough scans cover to be tested."""
    missing: IntArray
    """(2, n) the scan and voxel of each value that was predicted because the scan lacks it."""
    population: Population
    """The method's own population maps. Only those of the published methods depend on a design."""
    design: FloatArray | None
    """(scans, p) the design matrix, if the method looked at it."""
    fixed_parts: Collection[str]
    """The fields of `population` that are not estimated again under a design."""
    explained_variance: FloatArray
    """(q,) the share of the scans' variance that each network explains."""
    stability: FloatArray
    """(q,) how well the random starts agree on each network, as a mean |r|."""
    regions: Regions | None = None
    """None if it is unknown which voxels are neighbours, and for a fit by release 0.1.0."""
    template_r: FloatArray | None = None
    """(q,) with a template, the correlation of each population map with the template's."""
    present: BoolArray | None = None
    """(q,) with a template, whether the study has each of its networks."""
    scale: VoxelScale | None = None
    """The study's mean and noise, by which its maps are weighted. None for --voxel-scale none."""
    map_noise: FloatArray | None = None
    """(scans, q) the most variance that each scan's noise can have given its maps. It is None
    before format version 4."""
    artefacts: Artefacts | None = None
    """Which components are artefacts. None in the estimator, and before format version 4."""
    log_periods: FloatArray | None = None
    """(scans, q) how slow each time course is. None in the estimator, after too narrow a filter,
    and for reductions from before format version 5."""

    @property
    def is_from_before_format_4(self) -> bool:
        """Whether an earlier release made the fit, whose tests still give the values they gave."""
        return self.map_noise is None

    @property
    def attenuation(self) -> FloatArray | None:
        """(scans, q) how far noise weakened a `connectivity` that is of the scans' own maps."""
        return self.noise_gains if self.is_from_before_format_4 else None

    def corrected_together(self) -> "Fit":
        """Correct projected scans for noise as a study, since their source may have had better."""
        assert self.noise_gains is not None
        gains, regions = noise_gains(self.scan_fits, self.amplitudes), self.regions
        factors = gains / self.noise_gains
        return replace(
            self,
            unmixed=Selected(self.unmixed, np.arange(len(gains)), factors),
            noise_gains=gains,
            signal_scales=self.signal_scales / factors,
            map_noise=None if self.map_noise is None else self.map_noise * factors**2,
            regions=regions
            and replace(regions, loadings=regions.loadings * factors[:, regions.components]),
        )


@dataclass(frozen=True)
class FitDetails:
    """The extra results of a new fit, which give each visit's shrunk maps and time courses."""

    loadings: FloatArray
    """(scans, r, q). A scan's r principal components are about this matrix times its maps."""
    shared_fits: FloatArray
    """(scans, q) the correlation of each scan's map with the mean map of all other people."""
    subjects: Subjects
    visit_model: VisitModel
    convergence: Convergence
    prior: Prior | None = None
    """For blind-em, which shrinks by it in place of `visit_model`."""

    def shrunk_maps(self, fit: Fit, subject: int) -> tuple[FloatArray, FloatArray]:
        """Return one person's posterior means and variances, both (visits, q, voxels)."""
        scans = self.subjects.scans[subject]
        unmixed = np.array([fit.unmixed[index] for index in scans])
        if self.prior and fit.noise_gains is not None and fit.map_noise is not None:
            return self.prior.posterior(unmixed, fit.noise_gains[scans], fit.map_noise[scans])
        means, variance = self.visit_model.posterior(scans, unmixed)
        return means, np.broadcast_to(variance, means.shape)


def time_courses(principal: FloatArray, loadings: FloatArray) -> FloatArray:
    """Return the networks' time courses, given those of a scan's principal components."""
    count = min(principal.shape[1], len(loadings))
    return principal[:, :count] @ loadings[:count]
