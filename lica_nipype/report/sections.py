"""The content of the page's sections, as plain values for the template."""

from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.denoise.operator import NETWORK_BAND
from lica_nipype.figures import charts
from lica_nipype.figures import maps as map_figures
from lica_nipype.figures.data import LEAST_STABILITY
from lica_nipype.figures.quality import plot_quality
from lica_nipype.inputs.ledger.entries import PERSON, VISIT
from lica_nipype.report.context import Context
from lica_nipype.report.diagnostics import Spectra, doubts, poor_fits, spectra
from lica_nipype.report.gallery import Gallery
from lica_nipype.stats.checks.dropout import COVARIATE, NETWORK
from lica_nipype.stats.design.factors import Categorical
from lica_nipype.stats.design.matrix import SESSION, SUBJECT
from lica_nipype.stats.models.components import excluded_components
from lica_nipype.stats.significance import ALPHA

_MOST_CHANGES = 100
_MOST_MEASURES = 5


def sample(context: Context) -> dict[str, Any]:
    """Count the people in each group, and their visits at each session."""
    design, factor = context.model.design, context.cells.factor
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
    name = factor.name if factor and groups else ""
    return {"factor": name, "sessions": design.sessions, "rows": rows}


def _spectrum(found: Spectra, index: int) -> dict[str, Any]:
    """Return a network's spectrum as the points of an SVG polygon in a box of 100 by 30."""
    power = found.power[index]
    xs = (np.arange(len(power)) + 0.5) * 100 / len(power)
    ys = 30 - 28 * power / max(power.max(), 1e-30)
    return {
        "points": " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True)),
        "highest": found.highest,
        "mark": 100 * NETWORK_BAND[1] / found.highest,
    }


def components(context: Context, show: Gallery) -> list[dict[str, Any]]:
    """Return each component's name, measures, doubts and figures. An artefact gets only its map."""
    found, naming, fit = spectra(context), context.naming, context.model.fit
    excluded = excluded_components(context.testing, len(fit.active))
    flags, cards = doubts(context), []
    for index, component in enumerate(context.components):
        subject, scan = context.variances.of(index)
        card = {
            "component": component,
            "label": context.labels[index],
            "name": naming.names[index],
            "closest": naming.closest[index],
            "score": naming.scores[index],
            "variance": fit.explained_variance[index],
            "stability": fit.stability[index],
            "is_unstable": fit.stability[index] < LEAST_STABILITY,
            "template_r": None if fit.template_r is None else fit.template_r[index],
            "present": fit.present is None or fit.present[index],
            "between": subject / (subject + scan) if subject > 0 else None,
            "spectrum": found and _spectrum(found, index),
            "flags": flags[index],
            "artefact": context.is_artefact[index]
            and fit.artefacts
            and fit.artefacts.reasons[index],
            "is_excluded": index in excluded,
            "map": context.can_draw and show(None, map_figures.plot_card, context, index),
            "predictions": None,
            "regions": None,
        }
        cards.append(card)
        if card["artefact"]:
            continue
        if context.can_draw:
            name = f"{component}_predictions"
            card["predictions"] = show(name, map_figures.plot_predictions, context, index)
        if component in set(context.regions["component"]):
            card["regions"] = show(f"{component}_regions", map_figures.plot_regions, context, index)
        name = f"{component}_trajectories"
        card["trajectories"] = show(name, charts.plot_trajectories, context, index)
        card["curves"] = [
            show(f"{component}_along-{label}", charts.plot_trajectories, context, index, name)
            for name, label in context.curves.items()
        ]
    return cards


def dropout(context: Context) -> dict[str, Any] | None:
    """Return who left, and the comparisons: all covariates and qualities, and the top measures."""
    summary, table = context.description.dropout, context.analysis.dropout
    if not summary or len(context.model.design.sessions) < 2:
        return None
    is_network = table["kind"] == NETWORK
    shown = pd.concat([table[~is_network], table[is_network].sort_values("p")[:_MOST_MEASURES]])
    return {
        "sentences": summary["Summary"],
        "left": list(summary["LastSessions"].items()),
        "rows": shown.to_dict("records"),
        "differs": bool((table["p_fwe"][table["kind"] != COVARIATE] < ALPHA).any()),
        "most": _MOST_CHANGES,
    }


def individuals(context: Context) -> dict[str, Any] | None:
    """Return the changes in single people that are significant, the strongest first."""
    if not context.description.settings.get("reference_group"):
        return None
    table = context.analysis.individuals
    found = table[table["p_fwe"] < ALPHA].sort_values("p_fwe", kind="stable")
    return {
        "n_people": table[SUBJECT].nunique(),
        "n_changed": found[SUBJECT].nunique(),
        "rows": found.to_dict("records"),
        "most": _MOST_CHANGES,
    }


def quality(context: Context, show: Gallery) -> dict[str, Any]:
    """Return the quality figures, the runs left out and the visits that fit badly."""
    runs, ledger = context.runs, context.analysis.ledger
    return {
        "figure": show("quality", plot_quality, context),
        "mask": show("mask", map_figures.plot_mask, context) if context.can_draw else None,
        "lost": ledger[ledger["kind"].isin([PERSON, VISIT]) & ledger["reason"].notna()].to_dict(
            "records"
        ),
        "excluded": runs[~runs["included"]].to_dict("records"),
        "poor": poor_fits(context).to_dict("records"),
        "usual_fit": runs.drop_duplicates([SUBJECT, SESSION])["fit"].median(),
    }
