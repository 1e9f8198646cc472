"""Gathering what figures need from a stored analysis, and drawing its contrasts."""

import numpy as np
from matplotlib.figure import Figure

from lica_nipype.figures import charts, maps
from lica_nipype.figures import finding as finding_figure
from lica_nipype.figures.cells import Cells
from lica_nipype.figures.data import MAP_THRESHOLD, FigureData
from lica_nipype.inputs.tables.design import StudyDesign
from lica_nipype.model.variances import Variances
from lica_nipype.results.contrasts import ContrastResult, read_contrast
from lica_nipype.results.naming import name_networks, stored_population
from lica_nipype.results.summary import Finding
from lica_nipype.results.tables import qc_table
from lica_nipype.results.thresholds import Thresholded
from lica_nipype.results.values import cluster_means
from lica_nipype.results.wording import in_words, steps_of
from lica_nipype.settings import Testing
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.store.analyses import StoredAnalysis


def figure_data(
    analysis: StoredAnalysis,
    study: StudyDesign,
    model: GroupModel,
    is_stored: bool,
    reference: str | None,
) -> FigureData:
    """Gather the figures' data, for the stored design if `is_stored`, and else for a new one."""
    stored, description = analysis.fit, analysis.description
    mask, record = stored.mask, stored.record
    if is_stored:
        population = stored_population(analysis)
        variances = Variances(*(np.array(description["Variances"][x]) for x in ("Subject", "Scan")))
    else:
        population, variances = model.population.maps, model.population.variances
    naming = name_networks(analysis, population, reference)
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


def _cells(result: ContrastResult, design: Design) -> Cells:
    """Return the groups that a contrast compares, over visits or the variable that it is about."""
    along = by = None
    if found := steps_of(result, design):
        (first, *later), held = found
        along = first.name if first.is_amount else None
        others = [step.name for step in (later if along else found[0])]
        others += [name for name in held if design.factors[name].groups]
        by = next((name for name in others if name not in (design.occasion.name, along)), None)
    elif result.summary["Omnibus"]:
        words = in_words(result, design)
        curves = design.formula.curves
        along = next(
            (x for x in curves if words.endswith((f" of {x}", f" of {x} along its curve"))), None
        )
        by = next(
            (x for x in design.factors if words.startswith(f"any difference by {x} in ")), None
        )
    return Cells(design, None if along == design.occasion.name else along, by)


def plot_finding(data: FigureData, finding: Finding) -> Figure:
    """Draw where a finding lies, beside its course in each group and each person."""
    row, model = finding.row, data.model
    index, name, measure = data.components.index(row["component"]), row["name"], row["measure"]
    label, shown = data.labels[index], np.maximum(data.standard_maps[index], 0)
    where = row["anatomy"] if isinstance(row.get("anatomy"), str) else name
    if measure == "strength":
        title, units, values = (
            f"{label}: strength",
            "log amplitude",
            np.log(data.amplitudes[:, index]),
        )
    elif measure == "connectivity":
        other, (names, pairs) = (
            data.components.index(row["other_component"]),
            model.connectivity_values(data.testing),
        )
        title = f"{label} (warm) and {data.labels[other]} (cool): connectivity"
        units, values = "Fisher's z", pairs[:, names.index(name)]
        shown = np.where(
            shown >= data.standard_maps[other], shown, -data.standard_maps[other].clip(0)
        )
    else:
        if measure == "region":
            [region] = [x for x in data.profiles[index].regions if x.label.startswith(f"{name}:")]
            units, values, voxels = "loading (baseline = 1)", region.values, region.voxels
        else:
            voxels = np.flatnonzero(finding.result._values("cluster_map")[index] == row["cluster"])
            units, values = (
                "mean of the map in the cluster",
                cluster_means(model, finding.result)[name],
            )
        title, inside = f"{label}: {where}", np.zeros_like(shown)
        inside[voxels] = np.maximum(shown[voxels], MAP_THRESHOLD)
        shown = inside
    cells = _cells(finding.result, model.design)
    return finding_figure.plot_finding(data, title, shown, cells, values, units)
