"""The names of a fit's networks."""

from pathlib import Path

from lica_nipype.arrays import FloatArray
from lica_nipype.images.naming import Naming, by_coordinates, by_reference
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.maps.reference import map_names
from lica_nipype.settings import Testing
from lica_nipype.stats.models.components import marked_artefacts
from lica_nipype.store.fits import StoredFit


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
