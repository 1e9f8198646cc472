"""From reduced visits to a fit whose artefacts are marked. The visits may be stored or held."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lica_nipype.arrays import FloatArray, parallel_map
from lica_nipype.images.anatomy import tissues
from lica_nipype.inputs.maps.networks import Template
from lica_nipype.model.artefacts import fast_power, judge_components
from lica_nipype.model.assembly import ReducedScans, Workspace, fit_networks
from lica_nipype.model.fit import Fit, FitDetails, time_courses
from lica_nipype.model.scan_quality import sum_of_scans
from lica_nipype.model.spectra import band_powers, log_periods, without_quality
from lica_nipype.settings import Fitting
from lica_nipype.stages.masking import Coverage
from lica_nipype.stages.units import percent_per_frame
from lica_nipype.stats.checks.differences import log_noise
from lica_nipype.store.reductions import Reduced

_SCANS_FOR_SPECTRA = 40


def estimate(
    visits: Sequence[Reduced],
    coverage: Coverage,
    design: FloatArray,
    fitting: Fitting,
    workspace: Workspace,
    template: Template | None,
) -> tuple[Fit, FitDetails]:
    """Fit the visits inside the mask of `coverage`. Only the published methods look at `design`."""
    mask, records = coverage.mask, [visit.record for visit in visits]
    reduced = ReducedScans(
        load=lambda index, count: visits[index].read(count, mask),
        names=[record.name for record in records],
        subjects=[record.visit[0] for record in records],
        ranks=[len(record.eigenvalues) for record in records],
        per_frame=percent_per_frame(records),
        testable=coverage.testable,
        geometry=mask.geometry,
    )
    maps, is_covered = template.on(mask) if template else (None, True)
    fit, details = fit_networks(reduced, design, fitting, workspace, maps)
    artefacts = judge_components(
        sum_of_scans(fit.unmixed),
        details.shared_fits.mean(axis=0),
        _fast_power(visits, details.loadings),
        fit.scale,
        mask.geometry,
        tissues(mask, records[0].entities.get("space")),
    )
    present = None if fit.present is None else fit.present & is_covered
    fit = replace(fit, artefacts=artefacts, present=present)
    return with_spectra(fit, visits, details.loadings), details


def with_spectra(fit: Fit, visits: Sequence[Reduced], loadings: FloatArray) -> Fit:
    """Return the fit with its `log_periods`, which are None if some visit cannot give them."""
    records = [visit.record for visit in visits]
    if not all(run.band_responses for record in records for run in record.usable_runs):
        return replace(fit, log_periods=None)

    def powers(index: int) -> FloatArray:
        visit, runs = visits[index], records[index].usable_runs
        courses = (time_courses(visit.time_courses(run), loadings[index]) for run in runs)
        return np.sum(list(map(band_powers, courses, (x.repetition_time for x in runs))), axis=0)

    responses = np.array(
        [np.array([x.band_responses for x in y.usable_runs]).sum(0) for y in records]
    )
    periods = log_periods(np.array(list(parallel_map(powers, range(len(visits))))), responses)
    if periods is not None:
        noise = log_noise([{"level": x.mean_signal, "measures": x.measures} for x in records])
        qualities = np.column_stack([2 * noise, np.log([len(x.eigenvalues) for x in records])])
        networks = fit.artefacts.reasons == "" if fit.artefacts else np.ones(len(fit.active), bool)
        periods = without_quality(periods, qualities[:, np.isfinite(qualities).all(0)], networks)
    return replace(fit, log_periods=periods)


def _fast_power(visits: Sequence[Reduced], loadings: FloatArray) -> FloatArray:
    """Return each component's mean `fast_power` in an even sample of the visits."""

    def of_visit(index: int) -> FloatArray:
        record = visits[index].record
        run, band = record.usable_runs[0], (record.denoising[x] for x in ("lower_bpf", "upper_bpf"))
        courses = time_courses(visits[index].time_courses(run), loadings[index])
        return fast_power(courses, run.repetition_time, tuple(band))

    chosen = np.unique(np.linspace(0, len(visits) - 1, _SCANS_FOR_SPECTRA).round().astype(int))
    return np.mean(list(parallel_map(of_visit, chosen.tolist())), axis=0)
