"""Writing the maps and time courses of visits and of the population."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lica_nipype.arrays import FloatArray, parallel_each, parallel_map
from lica_nipype.images.grid import Mask
from lica_nipype.labels import component_names
from lica_nipype.model.fit import Fit, FitDetails, time_courses
from lica_nipype.model.population import Population
from lica_nipype.model.voxel_scale import unit_of
from lica_nipype.progress import track
from lica_nipype.settings import Fitting
from lica_nipype.store.names import Names
from lica_nipype.store.reductions import StoredReduction
from lica_nipype.store.writing import write_maps, write_matrix, write_sidecar

_POPULATION_MAPS = {
    "components": "Population maps: the average participant at baseline.",
    "probability": "The posterior probability of an active state.",
    "component_variance": "The population maps' posterior variance.",
}
_VISIT_MAPS = {
    True: "The visit's maps, shrunk towards the person's and the population's. They are the best "
    "picture of the visit, but understate change and are not fit for statistics. For statistics, "
    "use the values table, or `visit_maps(..., shrunk=False)` in Python.",
    False: "The visit's maps. They are not shrunk, and are fit for statistics.",
}


def on_group_grid(entities: dict[str, str], names: Names) -> dict[str, str]:
    """Return a visit's entities with the group's res- label, since its maps are on that grid."""
    if "res" in names.entities:
        return entities | {"res": names.entities["res"]}
    return {key: label for key, label in entities.items() if key != "res"}


def write_population(names: Names, mask: Mask, population: Population, with_variance: bool) -> None:
    """Write the population maps, their probabilities of being active and, if asked, variances."""
    maps = {"components": population.maps, "probability": population.active_probability}
    if with_variance:
        maps["component_variance"] = population.map_variances
    labels = component_names(len(population.maps))

    def write(kind: str) -> None:
        write_maps(names.group(kind), mask, maps[kind], labels)
        write_sidecar(names.group(kind), _POPULATION_MAPS[kind], Components=labels)

    parallel_each(write, maps)


class VisitMaps(NamedTuple):
    """One visit's results, with its maps as the fit scales them."""

    maps: FloatArray
    variance: FloatArray | None
    """None unless it is to be written."""
    loadings: FloatArray
    connectivity: FloatArray
    signal_scales: FloatArray
    """(q,) with `unit` (voxels,), the factors that take the maps to the units of the signal."""
    unit: FloatArray
    is_shrunk: bool


def write_visit(
    names: Names,
    mask: Mask,
    visit: StoredReduction,
    own: VisitMaps,
    gain: float,
    units: str,
    map_scale: str,
) -> None:
    """Write a visit's maps and connectivity, and its runs' time courses.

    `gain` is the factor that converts the visit's data to `units`.
    """
    labels, is_signal = component_names(len(own.maps)), map_scale == "signal"
    scale = np.where(is_signal, own.signal_scales, 1).astype(np.float32)[:, None]
    factors = scale * own.unit if is_signal else scale
    entities = on_group_grid(visit.record.entities, names)
    sources = [f"bids::{visit.path('pca').relative_to(visit.root)}"]
    fields = {"Components": labels, "MapScale": map_scale, "Sources": sources}
    fields["Units"] = units if is_signal else "arbitrary"
    fields["Resolution"] = str(mask.grid)
    path = names.source("visit_maps", entities)
    write_maps(path, mask, own.maps * factors, labels)
    write_sidecar(path, _VISIT_MAPS[own.is_shrunk], Shrunk=own.is_shrunk, **fields)
    if own.variance is not None:
        path = names.source("visit_variance", entities)
        write_maps(path, mask, own.variance * factors**2, labels)
        write_sidecar(path, "The posterior variance of the visit's maps.", **fields)
    description = (
        "Correlations between the time courses of the networks' cores; rows follow columns. They "
        "are truer than those between the columns of the mixing table."
    )
    path = names.source("relmat", entities)
    write_matrix(path, own.connectivity, labels, description, Sources=sources)
    for run in visit.record.usable_runs:
        write_matrix(
            names.source("mixing", run.entities),
            time_courses(visit.time_courses(run), own.loadings) * gain / scale.T,
            labels,
            "The networks' time courses, a row for each volume; n/a where censored.",
            RepetitionTime=run.repetition_time,
            Units="arbitrary" if is_signal else units,
            Sources=sources,
        )


def write_visits(
    names: Names,
    mask: Mask,
    visits: Sequence[StoredReduction],
    fit: Fit,
    details: FitDetails,
    gains: FloatArray,
    units: str,
    settings: Fitting,
    with_variance: bool,
) -> None:
    """Call `write_visit` for each visit of a new fit, with its gain."""
    is_shrunk = bool(details.prior) or details.visit_model.noise_variance > 0
    unit = unit_of(fit.scale)

    def write_subject(subject: int) -> None:
        shrunk = details.subjects.scans[subject], *details.shrunk_maps(fit, subject)
        for index, maps, variance in zip(*shrunk, strict=True):
            wanted, scales = variance if with_variance else None, fit.signal_scales[index]
            courses = details.loadings[index], fit.connectivity[index]
            own = VisitMaps(maps, wanted, *courses, scales, unit, is_shrunk)
            write_visit(names, mask, visits[index], own, gains[index], units, settings.map_scale)

    people = range(len(details.subjects))
    written = parallel_map(write_subject, people)
    list(track(written, len(people), "Writing visit maps", "people"))
