"""L-ICA on arrays, as a scikit-learn estimator."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from lica_nipype.arrays import FloatArray, parallel_map, threads
from lica_nipype.errors import InputError, warn
from lica_nipype.labels import natural_key
from lica_nipype.model.assembly import ReducedScans, Workspace, fit_networks
from lica_nipype.model.fit import time_courses
from lica_nipype.model.ppca import principal_components
from lica_nipype.model.projection import FixedNetworks
from lica_nipype.model.templates import (
    as_targets,
    check_maps,
    unmixing_towards,
    upright,
)
from lica_nipype.model.voxel_scale import VoxelScale, relative_mean, signal_level
from lica_nipype.model.whitening import MaskedScan, WhitenedScans, in_memory
from lica_nipype.settings import Fitting, Modelling, Testing
from lica_nipype.stats.checks.balance import check_model
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.matrix import SESSION, SUBJECT, Design
from lica_nipype.stats.design.power import warn_of_weak_tests
from lica_nipype.stats.models.group import GroupModel, warn_of_variance
from lica_nipype.stats.models.linear import MapTest
from lica_nipype.stats.parsing.formula import parse_formula


class LongitudinalICA(BaseEstimator):
    """Longitudinal ICA (Wang and Guo 2019) of denoised scans that have the same voxels.

    Parameters
    ----------
    n_components : int or "auto"
        The number of networks, q. "auto" estimates it from the data.
    formula : str, optional
        Covariates, such as "group + age". Each term gets an effect at each visit.
    constant_terms : sequence of str
        Terms that have one effect for all visits.
    time : str, optional
        A numeric covariate, such as months, whose slope replaces the effects of visits.
    method : {"blind-em", "exact-em", "subspace-em", "dual-regression"}
        How the networks are estimated. "exact-em" and "subspace-em" are the paper's algorithms.
    map_scale : {"shape", "signal"}
        Whether maps are tested apart from their network's strength, or in units of the signal.
    n_states : {2, 3}
        The number of Gaussians in the mixture that describes each population map.
    n_restarts : int
        The number of random starts. "blind-em" makes five times as many.
    max_iter : int
        The largest number of iterations.
    random_state : int
        The seed of the random starts and of resampling.
    n_jobs : int
        The number of threads, or -1 for every CPU. The result does not depend on it.
    networks : ndarray of shape (q, voxels), optional
        A template, such as published maps or another model's `components_`. Network k is then the
        scans' own version of map k, and `n_components` follows from it.
    time_df : int
        The degrees of freedom of a natural spline in `time`. 1 is a straight line.
    cluster_by : str, optional
        A covariate, such as family. People who share its value count as one unit in tests.
    voxel_scale : {"noise", "none"}
        "noise" divides each voxel by its mean in that scan, and weighs it by the study's noise. So
        give the scans with their mean if you can: without it, a change of coil is not removed.
        "none" keeps the scans' own units.

    Attributes
    ----------
    components_ : ndarray of shape (q, voxels)
        The population maps.
    active_probability_ : ndarray of shape (q, voxels)
        The posterior probability that a voxel belongs to a network.
    visit_maps_ : ndarray of shape (scans, q, voxels)
        Each scan's maps. They are shrunk towards the population's, and so understate change.
    time_courses_ : list of ndarray of shape (volumes, q)
        Each scan's time courses.
    subject_variance_, scan_variance_ : ndarray of shape (q,)
        The variance of the maps between people, and between one person's scans.
    explained_variance_ratio_ : ndarray of shape (q,)
        The share of the scans' variance that each network explains.
    stability_ : ndarray of shape (q,)
        How well the random starts agree on each network, as a mean absolute correlation.
    n_components_, n_iter_ : int
        The numbers of networks and of iterations.
    converged_ : bool
        Whether the fit settled before `max_iter`.
    log_likelihood_ : ndarray
        The log-likelihood at each iteration. It is empty except for the paper's algorithms.

    Examples
    --------
    Six people are scanned twice, and share two networks.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> maps = rng.exponential(size=(2, 500)) ** 2
    >>> scans = [rng.normal(size=(40, 2)) @ maps + rng.normal(size=(40, 500)) for _ in range(12)]
    >>> model = LongitudinalICA(2).fit(scans, subjects=np.arange(12) // 2, sessions=[1, 2] * 6)
    >>> model.components_.shape
    (2, 500)
    >>> model.test("[session=2] - [session=1]").p.shape
    (2, 500)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        formula: str | None = None,
        constant_terms: Sequence[str] = (),
        time: str | None = None,
        method: str = "blind-em",
        map_scale: str = "shape",
        n_states: int = 3,
        n_restarts: int = 10,
        max_iter: int = 500,
        random_state: int = 0,
        n_jobs: int = 1,
        networks: FloatArray | None = None,
        time_df: int = 1,
        cluster_by: str | None = None,
        voxel_scale: str = "noise",
    ) -> None:
        self.n_components = n_components
        self.formula = formula
        self.constant_terms = constant_terms
        self.time = time
        self.method = method
        self.map_scale = map_scale
        self.n_states = n_states
        self.n_restarts = n_restarts
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.networks = networks
        self.time_df = time_df
        self.cluster_by = cluster_by
        self.voxel_scale = voxel_scale

    def fit(
        self,
        X: Sequence[FloatArray],
        y: None = None,
        *,
        subjects: Sequence[Hashable],
        sessions: Sequence[Hashable] | None = None,
        covariates: pd.DataFrame | None = None,
        session_order: Sequence[Hashable] | None = None,
    ) -> Self:
        """Estimate the networks.

        Parameters
        ----------
        X : sequence of ndarray of shape (volumes, voxels)
            The denoised scans, one for each visit.
        y : None
            Ignored. It is there because scikit-learn expects it.
        subjects, sessions : sequence
            The person and the visit of each scan. Without `sessions`, everyone has one visit.
        covariates : DataFrame, optional
            A row for each scan, with the columns that the formula names.
        session_order : sequence, optional
            The visits, baseline first. By default, numbers run from the smallest, and other labels
            run in the order in which they first appear.

        Returns
        -------
        self : LongitudinalICA
        """
        options, (settings, template) = self.get_params(), self._settings(X)
        table, order = _table(len(X), subjects, sessions, covariates, session_order)
        design = Design(table, parse_formula(Modelling.from_options(options)), order)
        if design.left_out and settings.sees_design:
            raise InputError(
                f"{settings.method} needs every covariate of every scan. Drop the scans that lack "
                "one."
            )
        design.announce(table)
        with threads(self.n_jobs or 1):
            self._fit(_reduce(X, settings), list(table[SUBJECT]), design, settings, template)
        return self

    def _settings(self, X: Sequence[FloatArray]) -> tuple[Fitting, FloatArray | None]:
        options = self.get_params() | {"random_seed": self.random_state, "networks": None}
        settings = Fitting.from_options(options)
        if self.networks is None:
            return settings, None
        template = np.asarray(self.networks)
        n_voxels = np.shape(X[0])[-1] if len(X) else 0
        if template.shape[1:] != (n_voxels,) or not np.isfinite(template).all():
            raise InputError(
                f"networks has shape {template.shape}. Give finite numbers of shape (maps, "
                f"{n_voxels}), on the voxels of the scans."
            )
        check_maps(template, "networks")
        return settings.for_networks(len(template), True), upright(template.astype(np.float32))

    def _fit(
        self,
        reductions: list["_Reduced"],
        subjects: list[Any],
        design: Design,
        settings: Fitting,
        template: FloatArray | None,
    ) -> None:
        gains = [each.gain for each in reductions]
        self._in_percent = None not in gains
        percent = np.array(gains if self._in_percent else [1.0] * len(gains))
        reduced = ReducedScans(
            load=lambda index, count: reductions[index].first(count),
            names=[f"scan {index}" for index in range(len(reductions))],
            subjects=subjects,
            ranks=[len(each.scan.eigenvalues) for each in reductions],
            per_frame=percent / np.sqrt([len(each.mixing) - 1 for each in reductions]),
            testable=np.ones(reductions[0].scan.components.shape[1], bool),
        )
        fit, details = fit_networks(reduced, design.matrix, settings, Workspace(), template)
        self._subjects = details.subjects
        self._group_model = GroupModel(fit, design, settings)
        population, scales = self._group_model.population, self._group_model.scales

        self.visit_maps_ = np.empty(fit.unmixed.shape, np.float32)
        for subject, own in enumerate(details.subjects.scans):
            for index, maps in zip(own, details.shrunk_maps(fit, subject)[0], strict=True):
                self.visit_maps_[index] = self._group_model.on_map_scale(maps, index)
        self.time_courses_ = [
            time_courses(each.mixing, details.loadings[index]) * percent[index] / scales[index]
            for index, each in enumerate(reductions)
        ]
        self.components_, self.active_probability_ = population.maps, population.active_probability
        self.subject_variance_ = population.variances.subject
        self.scan_variance_ = population.variances.scan
        self.explained_variance_ratio_, self.stability_ = fit.explained_variance, fit.stability
        self.n_components_, self.n_iter_ = len(fit.active), len(details.convergence.changes)
        self.converged_ = details.convergence.converged
        self.log_likelihood_ = np.array(details.convergence.log_likelihood)

    def transform(self, X: Sequence[FloatArray]) -> list[FloatArray]:
        """Find the time courses of new scans, by regression on the population maps.

        Parameters
        ----------
        X : sequence of ndarray of shape (volumes, voxels)
            Denoised scans with the voxels of the fit.

        Returns
        -------
        list of ndarray of shape (volumes, q)
        """
        check_is_fitted(self)
        model, found = self._group_model, []
        maps = self.components_ / model.unit
        inverse = np.linalg.pinv(maps - maps.mean(axis=1, keepdims=True))
        for index, scan in enumerate(X):
            centred, mean, gain = _centred(scan, index, len(inverse))
            if study := model.fit.scale:
                centred /= study.divisor(VoxelScale(mean, study.noise))
            found.append(centred @ inverse * self._percent(gain))
        return found

    def _percent(self, gain: float | None) -> float:
        """Return the factor that takes a new scan to the units of the fit."""
        return gain if gain and self._in_percent else 1.0

    def project(self, X: Sequence[FloatArray], *, shrunk: bool = True) -> FloatArray:
        """Find the maps of new scans, each by itself, without changing the networks.

        A scan of the fit is recognised, and its person is then taken out of the networks. Before
        `fit`, the scans are projected on `networks`, and their maps are neither corrected for noise
        nor shrunk, since only a fit knows how people vary.

        Parameters
        ----------
        X : sequence of ndarray of shape (volumes, voxels)
            Denoised scans with the voxels of the fit.
        shrunk : bool
            Whether to shrink the maps, as `visit_maps_` are. Only unshrunk maps suit statistics.

        Returns
        -------
        ndarray of shape (scans, q, voxels)
        """
        with threads(self.n_jobs or 1):
            if self.networks is not None and not hasattr(self, "components_"):
                return _on_template(X, *self._settings(X))
            check_is_fitted(self)
            fit, settings = self._group_model.fit, self._group_model.settings
            settings = replace(settings, n_components=self.n_components_)
            networks = FixedNetworks.of(fit, self._subjects, None)
            found = np.empty((len(X), *networks.maps.shape), np.float32)
            for index, own in enumerate(_reduce(X, settings, found.shape[2])):
                scan = networks.whitened(own.scan, settings.stored_dimensions)
                people = {networks.recognise(scan)} - {None}
                projection = networks.without(people, fit.unmixed).project(scan)  # type: ignore[arg-type]
                found[index] = networks.shrunk(projection)[0] if shrunk else projection.unmixed
                if settings.map_scale == "signal":
                    norms = np.linalg.norm(projection.loadings, axis=0) * self._percent(own.gain)
                    found[index] *= norms[:, None] / np.sqrt(len(own.mixing) - 1)
                    found[index] *= self._group_model.unit
            return found

    def test(self, contrast: str, *, n_permutations: int = 0, **options: Any) -> MapTest:
        """Test a contrast at every voxel of every network.

        Parameters
        ----------
        contrast : str
            Such as "[group=AD] - [group=CN]". `[group=AD]` means the prediction for group AD.
        n_permutations : int
            The number of resamples for family-wise p-values. With 0, `p_fwe` is None.
        **options
            `variance`, `test_components`, `test_region` and `random_seed`, as in the command.

        Returns
        -------
        MapTest
            It has the arrays `effect`, `variance`, `z`, `p`, `p_fdr` and `p_fwe`, each of shape
            (q, voxels).
        """
        check_is_fitted(self)
        options = {"n_permutations": n_permutations, "random_seed": self.random_state} | options
        settings = Testing(**options)
        warn_of_variance(settings)
        with threads(self.n_jobs or 1):
            parsed = make_contrast(self._group_model.design, "contrast", contrast)
            check_model(self._group_model, [parsed])
            warn_of_weak_tests([parsed], self._group_model.design, settings)
            return self._group_model.test(parsed, settings, None)

    def predict(self, pattern: str) -> tuple[FloatArray, FloatArray]:
        """Predict the maps of people with given covariates (the paper's Eq. 7).

        Parameters
        ----------
        pattern : str
            Such as "[group=AD, session=2]". Covariates that it leaves out are averaged over.

        Returns
        -------
        maps, standard_errors : ndarray of shape (q, voxels)
        """
        check_is_fitted(self)
        with threads(self.n_jobs or 1):
            parsed = make_contrast(self._group_model.design, "pattern", pattern, "--predict")
            found = self._group_model.predict(parsed, Testing())
        return found.effect, np.sqrt(found.variance)


def _table(
    n_scans: int,
    subjects: Sequence[Hashable],
    sessions: Sequence[Hashable] | None,
    covariates: pd.DataFrame | None,
    session_order: Sequence[Hashable] | None,
) -> tuple[pd.DataFrame, list[str]]:
    """Check the arguments of `fit`, and return a row for each scan and the order of sessions."""
    table = pd.DataFrame(index=range(n_scans)) if covariates is None else pd.DataFrame(covariates)
    table = table.reset_index(drop=True)
    visits = pd.Series([""] * n_scans if sessions is None else list(sessions))
    for name, given in (("subjects", subjects), ("sessions", visits), ("covariates", table)):
        if len(given) != n_scans:
            raise InputError(
                f"There are {n_scans} scans but {len(given)} rows of {name}. Give one for each."
            )
    if n_scans < 2:
        raise InputError("Give at least two scans.")
    if (unknown := visits.isna() | pd.Series(list(subjects)).isna()).any():
        raise InputError(f"Scan {unknown.idxmax()} has no subject or no session. Give it both.")
    table[SUBJECT], table[SESSION] = list(subjects), [str(label) for label in visits]
    if (twice := table.duplicated([SUBJECT, SESSION])).any():
        raise InputError(
            f"Subject {table[SUBJECT][twice].iloc[0]} has two scans in one session. Give "
            "`sessions`, or join a visit's runs in time."
        )
    if session_order is None:
        is_numeric = pd.api.types.is_numeric_dtype(visits)
        session_order = list((visits.sort_values() if is_numeric else visits).unique())
        if not is_numeric:
            _warn_of_order(table, list(map(str, session_order)))
    order = [str(label) for label in dict.fromkeys(session_order)]
    if unplaced := set(table[SESSION]) - set(order):
        raise InputError(f"session_order lacks {', '.join(sorted(unplaced))}. List every session.")
    return table, order


def _warn_of_order(table: pd.DataFrame, order: list[str]) -> None:
    """Warn unless everyone's scans, and the labels or one whole course, confirm the order."""
    places = table[SESSION].map(order.index).groupby(table[SUBJECT], sort=False)
    is_whole = places.size().iloc[0] == len(order)  # The first person's scans give the order.
    is_sorted = order == sorted(order, key=natural_key)
    if not (places.is_monotonic_increasing.all() and (is_whole or is_sorted)):
        warn(
            f"The sessions are taken in the order in which they first appear, {', '.join(order)}, "
            f"so {order[0]} is the baseline. Give session_order if that is wrong, as it is when "
            "the first person missed the first visit."
        )


class _Reduced(NamedTuple):
    """A scan's principal components, and their time courses."""

    scan: MaskedScan
    mixing: FloatArray
    gain: float | None
    """The factor that takes the scan to percent of its mean, if it has one and is to be scaled."""

    def first(self, count: int) -> MaskedScan:
        return replace(self.scan, components=self.scan.components[:count])


def _centred(
    scan: FloatArray, index: int, n_voxels: int
) -> tuple[FloatArray, FloatArray, float | None]:
    """Check a scan (volumes, voxels), and subtract each voxel's mean.

    Also returns its `relative_mean`, and the factor that takes it to percent if it has a mean.
    """
    scan = np.asarray(scan)
    if scan.ndim != 2 or scan.shape[1] != n_voxels:
        raise InputError(
            f"Scan {index} has shape {scan.shape}. Give (volumes, {n_voxels}) for every scan."
        )
    if not np.isfinite(scan).all():
        raise InputError(f"Scan {index} holds NaN or infinity. Drop those volumes or voxels.")
    mean = scan.mean(axis=0, dtype=float)
    centred = (scan - mean).astype(np.float32)
    level = signal_level(mean, np.sqrt(np.einsum("tv,tv->v", centred, centred) / len(scan)))
    return centred, relative_mean(mean, level), level and 100 / level


def _on_template(
    X: Sequence[FloatArray], settings: Fitting, template: FloatArray | None
) -> FloatArray:
    assert template is not None
    own = [each.scan for each in _reduce(X, settings)]
    if settings.scales_voxels:
        study = VoxelScale.of_study(filter(None, (scan.scale for scan in own)))
        own = [scan.on_scale(study) for scan in own]
    shape = len(own), settings.stored_dimensions, template.shape[1]
    scans = WhitenedScans(own.__getitem__, shape, in_memory)
    found = np.empty((len(own), *template.shape), np.float32)
    unmixing_towards(scans, as_targets(template)).apply(scans, found)
    return found


def _reduce(scans: Sequence[FloatArray], settings: Fitting, n_voxels: int = 0) -> list[_Reduced]:
    """Reduce each scan to its principal components."""
    n_voxels = n_voxels or np.shape(scans[0])[-1]

    def reduce(index: int) -> _Reduced:
        centred, mean, gain = _centred(scans[index], index, n_voxels)
        found = principal_components(
            centred, settings.stored_dimensions, mean if settings.scales_voxels else None
        )
        if len(found.eigenvalues) < settings.fewest_dimensions:
            raise InputError(
                f"Scan {index} has {len(found.eigenvalues)} dimensions, and "
                f"{settings.fewest_dimensions} are needed. Drop it, or ask for fewer components."
            )
        scan = MaskedScan(found.components, found.eigenvalues, found.scale)
        return _Reduced(scan, found.mixing, gain if settings.scales_voxels else None)

    return list(parallel_map(reduce, range(len(scans))))
