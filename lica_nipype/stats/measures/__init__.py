"""The measures: what is tested in each visit beside its maps.

The tests, the tables of values and findings, the verdicts and the report all loop over `MEASURES`.
A new one is a file like `strength.py`, and a line here.
"""

from itertools import compress

from lica_nipype.arrays import FloatArray
from lica_nipype.settings import Testing
from lica_nipype.stats.measures import clusters, connectivity, regions, rois, spectrum, strength
from lica_nipype.stats.measures.base import Kind, Measure
from lica_nipype.stats.models.group import GroupModel

MEASURES: tuple[Measure, ...] = (
    REGIONS := regions.Regions(),
    strength.Strength(),
    connectivity.Connectivity(),
    ROIS := rois.Rois(),
    spectrum.Spectrum(),
)
CLUSTERS = clusters.Clusters()
KINDS: dict[str, Kind] = {kind.name: kind for kind in (*MEASURES, CLUSTERS)}
"""Every kind of result, by its name in the tables, in the order in which the report shows them."""


def measured(model: GroupModel, testing: Testing) -> dict[Measure, tuple[list[str], FloatArray]]:
    """Return the names and values of each measure that is asked for and that the fit has."""
    asked = (kind for kind in MEASURES if kind.is_asked(testing))
    return {kind: own for kind in asked if (own := kind.values(model, testing))[0]}


def of_networks(model: GroupModel, testing: Testing) -> dict[Measure, dict[str, FloatArray]]:
    """Return the values, by name, that are tested and hold no artefact."""
    found = {}
    for kind, (names, values) in measured(model, testing).items():
        chosen = model.are_tested(names, testing) & ~model.hold_artefacts(names, testing)
        found[kind] = dict(compress(zip(names, values.T, strict=True), chosen))
    return found
