"""Drawing an analysis's contrasts and findings."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lica_nipype.analysis.contrasts import ContrastResult
from lica_nipype.analysis.thresholds import Thresholded
from lica_nipype.analysis.values import cluster_means
from lica_nipype.arrays import IntArray
from lica_nipype.errors import InputError
from lica_nipype.figures import charts, maps
from lica_nipype.figures import finding as finding_figure
from lica_nipype.figures.cells import Cells
from lica_nipype.figures.data import MAP_THRESHOLD, FigureData
from lica_nipype.figures.forest import plot_forest
from lica_nipype.figures.look import look
from lica_nipype.report.context import Context
from lica_nipype.report.summary import Finding
from lica_nipype.report.wording import in_words, rescaling, steps_of
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.measures import KINDS, REGIONS, ROIS
from lica_nipype.stats.measures.base import Measure, Row


def plot_contrast(
    data: FigureData, test: Thresholded, chosen: list[int] | None = None, stat: str = "z"
) -> Figure:
    """Draw a contrast's z or its effect, where it is significant or beyond a threshold."""
    if stat not in ("z", "effect") or (values := test.result.values(stat)) is None:
        raise InputError(f"stat is {stat!r}: choose z or, unless the test is an omnibus, effect.")
    shown, criterion = test.significant, test.criterion
    if (least := look().threshold) is not None:
        shown, criterion = np.abs(values) > least, f"|{stat}| > {least:g}"
        shown &= ~data.is_artefact[:, None] | (chosen is not None)
    words = in_words(test.result, data.model.design)
    return maps.plot_contrast(data, words, values, shown, criterion, chosen, stat)


def plot_sensitivity(data: Context, row: Row, rows: pd.DataFrame) -> Figure:
    """Draw a finding's `rows` in the table of sensitivity, after the main analysis's."""
    kind, result = KINDS[row["measure"]], data.analysis.contrasts[row["contrast"]]
    design, sizes = data.model.design, ["effect", "ci_low", "ci_high"]
    title = f"{kind.title} {row['name']}: {in_words(result, design, True)}"
    rows = rows.assign(**{name: rows[name] * rescaling(result, design) for name in sizes})
    return plot_forest(title, rows, kind.units, kind is REGIONS)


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
    row, model, kind = finding.row, data.model, KINDS[finding.row["measure"]]
    index, *others = (data.components.index(row[key]) for key in kind.keys)
    label, shown, name = data.labels[index], np.maximum(data.standard_maps[index], 0), row["name"]
    voxels: IntArray | None
    if kind is REGIONS:
        [region] = [x for x in data.profiles[index].regions if x.label.startswith(f"{name}:")]
        values, voxels = region.values, region.voxels
    elif isinstance(kind, Measure):
        names, columns = kind.values(model, data.testing)
        values = columns[:, names.index(name)]
        voxels = model.places.voxels(name) if kind is ROIS else None
    else:
        voxels = np.flatnonzero(finding.result._values("cluster_map")[index] == row["cluster"])
        values = cluster_means(model, finding.result)[name]
    for other in others:
        label, second = f"{label} (warm) and {data.labels[other]} (cool)", data.standard_maps[other]
        shown = np.where(shown >= second, shown, -second.clip(0))
    title = f"{label}: {kind.name}"
    if voxels is not None:
        place = row["anatomy"] if isinstance(row.get("anatomy"), str) else row.get("roi", name)
        title = f"{label}: {place}"
        shown = np.maximum(shown, MAP_THRESHOLD) * np.isin(np.arange(len(shown)), voxels)
    cells = _cells(finding.result, model.design)
    return finding_figure.plot_finding(data, title, shown, cells, values, kind.scale)
