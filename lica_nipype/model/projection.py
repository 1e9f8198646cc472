"""Projecting single scans onto the networks of a finished fit.

A projection depends on its own scan and on the fit, and on no other scan of its study. The one
exception is a person who helped to define the networks: their own noise is part of the mean maps,
which would favour their old scans over their new ones. They are taken out of the mean for all
their scans.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray, Selected, Stack, standardised
from lica_nipype.model.connectivity import overlaps
from lica_nipype.model.fit import Fit
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.regions import Regions, find_regions, loadings_in
from lica_nipype.model.scan_quality import (
    Others,
    against_others,
    gain_coefficients,
    predicted_gains,
    sum_of_scans,
)
from lica_nipype.model.shrinkage import Prior, estimate_prior
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.templates import unmixing_towards
from lica_nipype.model.voxel_scale import VoxelScale
from lica_nipype.model.whitening import MaskedScan, WhitenedScans, in_memory

_FINGERPRINT_LENGTH = 8191
# The same scan gives over 0.9, and another person's under 0.2.
_SAME_PERSON = 0.5
_SLOPE_PENALTY = 0.25


@dataclass(frozen=True)
class Projection:
    """One scan's version of the networks. Sizes are those of the scan's stored components."""

    unmixed: FloatArray
    """(q, voxels) the unshrunk maps, corrected for noise."""
    gains: FloatArray
    loadings: FloatArray
    """(r, q). The scan's principal components are about this matrix times its maps."""
    sizes: FloatArray
    """(q,) the norms of the time courses from regressing the scan on the mean maps."""
    fits: FloatArray
    """(q,) each map's correlation with the mean map."""
    connectivity: FloatArray
    map_noise: FloatArray
    shares: FloatArray
    """(q,) the share of the scan's variance that each network explains."""
    region_loadings: FloatArray
    missing: IntArray
    """The voxels that the scan lacks, which hold the mean maps."""


@dataclass(frozen=True)
class FixedNetworks:
    """All that a projection needs of a fit, apart from the maps of the people in it."""

    maps: FloatArray
    """(q, voxels) the mean of the fit's scans."""
    overlap: FloatArray
    """(q, q) the matrix that gives those maps their overlap back, for connectivity."""
    people: IntArray
    """(scans,) each scan's person."""
    factors: FloatArray
    """(scans, q) the factors that correct the fit's maps for noise; 1 if the fit did so itself."""
    fingerprints: FloatArray
    """(scans, n) a sample of how each scan's maps differ from the mean."""
    gain_coefficients: FloatArray
    is_template: bool
    """Whether the fit's networks began as a template."""
    prior: Prior
    regions: Regions | None
    scale: VoxelScale | None

    @classmethod
    def of(cls, fit: Fit, subjects: Subjects, geometry: Geometry | None) -> "FixedNetworks":
        """Summarise a fit. If it has no regions, they are found now, given a `geometry`."""
        stack, n_scans = fit.unmixed, fit.unmixed.shape[0]

        def compare(scan: int, others: FloatArray) -> FloatArray:
            own = stack[scan]
            return np.array([np.vecdot(standardised(own), standardised(others)), own.std(axis=1)])

        found = against_others(stack, sum_of_scans(stack), subjects, compare)
        correlations, spreads = np.array(found, float).transpose(1, 0, 2)
        coefficients = gain_coefficients(correlations, fit.amplitudes, _SLOPE_PENALTY)
        gains, factors = fit.noise_gains, np.ones_like(spreads)
        if gains is None:
            gains = predicted_gains(coefficients, correlations, fit.amplitudes)
            factors = gains / spreads
        corrected = Selected(stack, np.arange(n_scans), factors)
        maps = (sum_of_scans(corrected) / n_scans).astype(np.float32)
        own = fit.population
        scale = (np.vecdot(maps, own.maps) / np.vecdot(own.maps, own.maps))[:, None]
        centre = own.maps * scale, own.map_variances * scale**2
        most_noise = np.inf if fit.map_noise is None else fit.map_noise
        return cls(
            maps,
            overlaps(maps),
            subjects.of_scan,
            factors,
            np.array([_fingerprint(corrected[index], maps) for index in range(n_scans)]),
            coefficients,
            fit.present is not None,
            estimate_prior(corrected, subjects, gains, most_noise * factors**2, *centre),
            fit.regions or (find_regions(corrected, subjects, geometry) if geometry else None),
            fit.scale,
        )

    def whitened(self, scan: MaskedScan, size: int) -> WhitenedScans:
        """Scale and whiten a scan's first `size` components, and predict voxels that it lacks."""
        shape = 1, size, self.maps.shape[1]
        white = WhitenedScans(lambda _: scan.on_scale(self.scale), shape, in_memory)
        white.complete(self.maps)
        return white

    def recognise(self, scan: WhitenedScans) -> int | None:
        """Return the person whose scan in the fit this is, whatever its name or denoising."""
        own = unmixing_towards(scan, self.maps, bool(self.is_template)).maps(scan, 0)
        likeness = self.fingerprints @ _fingerprint(own, self.maps)
        return int(self.people[likeness.argmax()]) if likeness.max() > _SAME_PERSON else None

    def without(self, people: Collection[int], unmixed: Stack) -> "FixedNetworks":
        """Take some people's scans, which `unmixed` holds, out of the mean maps."""
        own, n_scans = np.flatnonzero(np.isin(self.people, list(people))), len(self.people)
        if len(own) in (0, n_scans):
            return self
        theirs = sum_of_scans(Selected(unmixed, own, self.factors))
        maps = (n_scans * self.maps - theirs) / (n_scans - len(own))
        return replace(self, maps=maps.astype(np.float32))

    def project(self, scan: WhitenedScans) -> Projection:
        """Find a whitened scan's maps and measures."""
        unmixing = unmixing_towards(scan, self.maps, bool(self.is_template))
        unmixed = unmixing.maps(scan, 0)
        fits, sizes, connectivity = Others(self.maps, self.overlap).compare(scan, 0, unmixed)
        gains = predicted_gains(self.gain_coefficients, fits[None], sizes[None])
        unmixed *= gains.T.astype(np.float32)
        missing = scan.missing.get(0, np.empty(0, np.int32))
        unmixed[:, missing] = self.maps[:, missing]
        return Projection(
            unmixed,
            gains[0],
            unmixing.scaled(gains).loadings(scan)[0],
            sizes,
            fits.astype(float),
            connectivity,
            unmixing.scaled(gains).map_noise(scan)[0],
            unmixing.explained_variance(scan),
            loadings_in(self.regions.labels, unmixed, self.maps) if self.regions else np.empty(0),
            missing,
        )

    def shrunk(self, projection: Projection) -> tuple[FloatArray, FloatArray]:
        """Return a scan's personal maps and their variance. A later wave does not change them."""
        own = projection.unmixed, projection.gains, projection.map_noise
        means, variances = self.prior.posterior(*(each[None] for each in own))
        return means[0], variances[0]

    def gathered(
        self, source: Fit, found: Sequence[Projection], unmixed: Stack, per_frame: FloatArray
    ) -> Fit:
        """Put projections on the `source` together as a fit. `unmixed` holds their maps."""

        def stacked(name: str) -> FloatArray:
            return np.array([getattr(own, name) for own in found])

        pairs = [[np.full_like(own.missing, i), own.missing] for i, own in enumerate(found)]
        fit = replace(
            source,
            unmixed=unmixed,
            noise_gains=stacked("gains"),
            map_noise=stacked("map_noise"),
            signal_scales=np.linalg.norm(stacked("loadings"), axis=1) * per_frame[:, None],
            amplitudes=stacked("sizes") * per_frame[:, None],
            connectivity=stacked("connectivity"),
            scan_fits=stacked("fits"),
            missing=np.hstack(pairs),
            template_r=None,  # These two describe the source's scans.
            present=None,
            design=None,
            fixed_parts=["maps", "active_probability"],
            explained_variance=stacked("shares").mean(axis=0),
            regions=self.regions and replace(self.regions, loadings=stacked("region_loadings")),
        ).corrected_together()
        for index in range(len(found)):
            unmixed[index] = fit.unmixed[index]
        return replace(fit, unmixed=unmixed)


def _fingerprint(own: FloatArray, mean: FloatArray) -> FloatArray:
    """Return a unit sample of the part of a scan's maps that the mean maps do not explain."""
    own, mean = standardised(own), standardised(mean)
    rest = standardised(own - np.vecdot(own, mean)[:, None] * mean).ravel()
    places = np.linspace(0, len(rest) - 1, min(len(rest), _FINGERPRINT_LENGTH)).astype(int)
    return standardised(rest[places]).astype(np.float32)
