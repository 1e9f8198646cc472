"""The content of the page's sections, as plain values for the template."""

from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.bids.statmaps import read_contrast
from lica_nipype.report import charts, map_figures
from lica_nipype.report.diagnostics import (
    FAST_HZ,
    LEAST_STABILITY,
    Spectra,
    artefact_flags,
    poor_fits,
    spectra,
)
from lica_nipype.report.findings import Findings
from lica_nipype.report.gallery import Gallery
from lica_nipype.report.outcomes import Outcome, in_words
from lica_nipype.report.quality_figure import plot_quality
from lica_nipype.report.viewer import Viewer
from lica_nipype.stats.design import SESSION, SUBJECT
from lica_nipype.stats.factors import Categorical

_MOST_ROWS = 15
_ROWS_IF_NOTHING = 5


def sample(findings: Findings) -> dict[str, Any]:
    """People by group and session."""
    design, factor = findings.study.design, findings.cells.factor
    table, groups = design.table, {}
    if isinstance(factor, Categorical):
        groups = {level: table[factor.codes == code] for code, level in enumerate(factor.levels)}
    rows = [
        {
            "label": label,
            "people": own[SUBJECT].nunique(),
            "visits": [int((own[SESSION] == session).sum()) for session in design.sessions],
        }
        for label, own in (*groups.items(), ("everyone", table))
    ]
    return {
        "factor": factor.name if factor and groups else "",
        "sessions": design.sessions,
        "rows": rows,
        "people": len(design.subjects),
        "visits": len(table),
    }


def _spectrum(found: Spectra, index: int) -> dict[str, Any]:
    """An outline in a box of 100 by 30."""
    power = found.power[index]
    xs = (np.arange(len(power)) + 0.5) * 100 / len(power)
    ys = 30 - 28 * power / max(power.max(), 1e-30)
    return {
        "points": " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True)),
        "highest": found.highest,
        "mark": 100 * FAST_HZ / found.highest,
    }


def networks(findings: Findings, show: Gallery) -> list[dict[str, Any]]:
    found, naming, arrays = spectra(findings), findings.naming, findings.stored.arrays
    flags, cards = artefact_flags(findings, found), []
    for index, component in enumerate(findings.components):
        subject, scan = findings.variances.of(index)
        card = {
            "component": component,
            "label": findings.labels[index],
            "name": naming.names[index],
            "closest": naming.closest[index],
            "score": naming.scores[index],
            "variance": arrays["explained_variance"][index],
            "stability": arrays["stability"][index],
            "is_unstable": arrays["stability"][index] < LEAST_STABILITY,
            "between": subject / (subject + scan) if subject > 0 else None,
            "spectrum": found and _spectrum(found, index),
            "flags": flags[index],
            "map": None,
            "predictions": None,
        }
        if findings.is_volume:
            card["map"] = show(map_figures.plot_card(findings, index))
            figure = map_figures.plot_predictions(findings, index)
            card["predictions"] = show(figure, f"{component}_predictions")
        figure = charts.plot_trajectories(findings, index)
        cards.append(card | {"trajectories": show(figure, f"{component}_trajectories")})
    return cards


def _rows(table: pd.DataFrame, outcome: Outcome) -> dict[str, Any]:
    """A table's significant rows or, failing those, its strongest."""
    passing = outcome.passing(table)
    shown = passing[:_MOST_ROWS] if len(passing) else table.sort_values("p")[:_ROWS_IF_NOTHING]
    return {"count": len(passing), "rows": shown.to_dict("records")}


def tests(findings: Findings, show: Gallery, viewer: Viewer | None) -> list[dict[str, Any]]:
    """Maps are read and dropped one contrast at a time."""
    found = []
    for summary in findings.description["Contrasts"]:
        result = read_contrast(summary, findings.stored.names, findings.mask)
        outcome, name = Outcome.of(result), result.name
        counts = outcome.significant.sum(axis=1)
        test = {
            "name": name,
            "words": in_words(result, findings.study.design),
            "expression": result.expression,
            "is_omnibus": summary["Omnibus"],
            "criterion": outcome.criterion,
            "has_fwe": bool(summary["Testing"]["n_permutations"]),
            "positive": (outcome.significant & (outcome.z > 0)).sum(axis=1),
            "voxels": [
                (i, int(counts[i])) for i in np.argsort(-counts, kind="stable") if counts[i]
            ],
            "fdr_voxels": sum(summary["SignificantFDR"]) if outcome.correction == "fwe" else None,
            "map": None,
            "matrix": None,
        }
        tables = {
            kind: _rows(getattr(result, kind), outcome)
            for kind in ("clusters", "strength", "connectivity")
        }
        if counts.any():
            test["map"] = show(
                map_figures.plot_contrast(findings, outcome), f"contrast-{name}_maps"
            )
        if tables["connectivity"]["count"]:
            figure = charts.plot_connectivity(findings, outcome)
            test["matrix"] = show(figure, f"contrast-{name}_connectivity")
        test["found"] = bool(counts.any() or any(table["count"] for table in tables.values()))
        if viewer:
            viewer.add(outcome)
        found.append(test | tables)
    return found


def quality(findings: Findings, show: Gallery) -> dict[str, Any]:
    runs = findings.runs
    return {
        "figure": show(plot_quality(findings), "quality"),
        "mask": show(map_figures.plot_mask(findings), "mask") if findings.is_volume else None,
        "n_runs": len(runs),
        "excluded": runs[~runs["included"]].to_dict("records"),
        "poor": poor_fits(findings).to_dict("records"),
        "usual_fit": runs.drop_duplicates([SUBJECT, SESSION])["fit"].median(),
        "convergence": findings.description["Convergence"],
    }
