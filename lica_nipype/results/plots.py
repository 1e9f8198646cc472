"""Gathering what figures need from a stored analysis, and drawing its contrasts."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lica_nipype.errors import warn
from lica_nipype.figures import charts, maps
from lica_nipype.figures.data import FigureData
from lica_nipype.images.naming import by_coordinates, by_reference
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.design import StudyDesign
from lica_nipype.inputs.reference_maps import map_names
from lica_nipype.model.variances import Variances
from lica_nipype.results.contrasts import read_contrast
from lica_nipype.results.tables import qc_table
from lica_nipype.results.thresholds import Thresholded, in_words
from lica_nipype.settings import Testing
from lica_nipype.stats.group_model import GroupModel
from lica_nipype.store.analyses import StoredAnalysis


def figure_data(
    analysis: StoredAnalysis,
    study: StudyDesign,
    model: GroupModel,
    is_stored: bool,
    reference: str | None,
) -> FigureData:
    """Gather the figures' data, for the stored design if `is_stored` and otherwise for a new one.

    Networks are named after the maps in `reference` if it is given. Otherwise they are named after
    the analysis's own reference maps or, if it has none, after bundled coordinates.
    """
    stored, description = analysis.fit, analysis.description
    mask, record = stored.mask, stored.record
    if is_stored:
        population = analysis.files.maps(stored.names.group("components"), mask.inside)
        variances = Variances(*(np.array(description["Variances"][x]) for x in ("Subject", "Scan")))
    else:
        population, variances = model.population.maps, model.population.variances
    own, space = description["Settings"].get("reference_maps"), record.entities.get("space")
    if not reference and own and not Path(own).is_file():
        warn(
            f"The analysis's reference maps, {Path(own).name}, are gone, so names do not come "
            "from them. Give --reference-maps again."
        )
        own = None
    if path := reference or own:
        file = ImageFile.open(Path(path))
        naming = by_reference(population, mask, space, file, map_names(file))
    else:
        naming = by_coordinates(population, mask, space)
    mean = analysis.files.maps(stored.names.group("mean"), mask.inside)[0]
    qc = qc_table([*record.runs, *description.get("ExcludedRuns", [])], study)
    changes = record.convergence["changes"]
    tables = [read_contrast(each, analysis).regions for each in description["Contrasts"]]
    testing = Testing.from_options(description["Testing"])
    entities, units = record.entities, record.units
    return FigureData(
        model,
        mask,
        population,
        variances,
        naming,
        mean,
        entities,
        units,
        qc,
        changes,
        tables,
        testing,
    )


def plot_contrast(data: FigureData, test: Thresholded) -> Figure:
    """Draw a contrast's significant voxels."""
    words = in_words(test.result, data.model.design)
    return maps.plot_contrast(data, words, test.z, test.significant, test.criterion)


def plot_connectivity(data: FigureData, test: Thresholded) -> Figure:
    """Draw a contrast's z for each pair of networks."""
    table, words = test.result.connectivity, in_words(test.result, data.model.design)
    table = table.assign(significant=table.index.isin(test.passing(table).index))
    return charts.plot_connectivity(data, table, words, test.criterion)
