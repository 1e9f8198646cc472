"""The names of a stored analysis's networks."""

from pathlib import Path

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import warn
from lica_nipype.images.naming import Naming, by_coordinates, by_reference
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.reference_maps import map_names
from lica_nipype.store.analyses import StoredAnalysis


def stored_population(analysis: StoredAnalysis) -> FloatArray:
    """Read the population maps (q, voxels) that the analysis wrote."""
    return analysis.files.maps(analysis.fit.names.group("components"), analysis.fit.mask.inside)


def name_networks(
    analysis: StoredAnalysis, population: FloatArray, reference: str | None
) -> Naming:
    """Name maps after those in `reference`, else the analysis's own, else bundled coordinates."""
    mask, space = analysis.fit.mask, analysis.fit.record.entities.get("space")
    own = analysis.description["Settings"].get("reference_maps")
    if not reference and own and not Path(own).is_file():
        warn(
            f"The analysis's reference maps, {Path(own).name}, are gone, so names do not come "
            "from them. Give --reference-maps again."
        )
        own = None
    if path := reference or own:
        file = ImageFile.open(Path(path))
        return by_reference(population, mask, space, file, map_names(file))
    return by_coordinates(population, mask, space)
