"""The names of a stored analysis's networks."""

from pathlib import Path

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import warn
from lica_nipype.images.naming import Naming, by_coordinates, by_reference
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.maps.reference import map_names
from lica_nipype.settings import Testing
from lica_nipype.stats.models.components import marked_artefacts
from lica_nipype.store.analyses import StoredAnalysis
from lica_nipype.store.fits import StoredFit


def stored_population(analysis: StoredAnalysis) -> FloatArray:
    """Read the population maps (q, voxels) that the analysis wrote."""
    return analysis.files.maps(analysis.fit.names.group("components"), analysis.fit.mask.inside)


def name_maps(
    stored: StoredFit, population: FloatArray, reference: str | None, testing: Testing
) -> Naming:
    """Name a fit's networks after the maps in `reference`, or else after bundled coordinates."""
    mask, space = stored.mask, stored.record.entities.get("space")
    if reference:
        file = ImageFile.open(Path(reference))
        naming = by_reference(population, mask, space, file, map_names(file))
    else:
        naming = by_coordinates(population, mask, space)
    return naming.without(marked_artefacts(stored.fit, testing))


def name_networks(
    analysis: StoredAnalysis, population: FloatArray, reference: str | None
) -> Naming:
    """Name maps after those in `reference`, else the analysis's own, else bundled coordinates."""
    own = analysis.description["Settings"].get("reference_maps")
    if not reference and own and not Path(own).is_file():
        warn(
            f"The analysis's reference maps, {Path(own).name}, are gone, so names do not come "
            "from them. Give --reference-maps again."
        )
        own = None
    testing = Testing.from_options(analysis.description["Testing"])
    return name_maps(analysis.fit, population, reference or own, testing)
