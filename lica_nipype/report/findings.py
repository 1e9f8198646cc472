"""The page's tests and its list of findings, as plain values for the template."""

from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lica_nipype.analysis.contrasts import read_contrast
from lica_nipype.analysis.thresholds import Thresholded
from lica_nipype.phrases import count
from lica_nipype.report import plots
from lica_nipype.report.context import Context
from lica_nipype.report.gallery import Gallery, Shown
from lica_nipype.report.reviewing import Reviewer
from lica_nipype.report.summary import (
    adjustments,
    balance_and_flow,
    count_exploratory,
    findings_by_place,
    headline,
    ruled_out,
    stated_tests,
    who_was_analysed,
)
from lica_nipype.report.viewer import Viewer
from lica_nipype.report.wording import in_words, verdict_in_words
from lica_nipype.stats.measures import KINDS
from lica_nipype.stats.significance import ALPHA

MOST_ROWS = 15
MOST_PLACES = 20
MOST_SENTENCES = 30
MOST_FORESTS = 60
_ROWS_IF_NOTHING = 5
_PLOTS = {"maps": plots.plot_contrast, "connectivity": plots.plot_connectivity}

Row = dict[str, Any]


def _rows(
    context: Context, findings: pd.DataFrame, judged: Thresholded, viewer: Viewer | None
) -> dict[str, Any]:
    """Return each measure's significant rows or, if it has none, its strongest rows."""
    own = findings[findings["contrast"] == judged.result.name]
    p_study = dict(zip(own["name"], own["p_study"], strict=True))
    verdicts = {
        row.name: verdict_in_words(row.robust, row.caveat, row.p_study) for row in own.itertuples()
    }
    peaks = context.regions.set_index("name")[["x", "y", "z"]]
    found = {}
    for measure, table in judged.result._named().items():
        table = judged.result._of_networks(table)
        table = table.assign(p_study=table["name"].map(p_study).astype(float))
        table["verdict"] = [verdicts.get(name, "") for name in table["name"]]
        table["is_finding"] = table["p_study"] < ALPHA
        if measure == "region":
            table["peak"] = peaks.loc[table["name"]].to_numpy().tolist()
            table["anatomy"] = table["name"].map(context.regions.set_index("name")["anatomy"])
            table["partner"] = table["paired_with"].fillna("")
        table["anatomy"] = table["anatomy"].astype(object).fillna("") if "anatomy" in table else ""
        passing = judged.passing(table)
        shown = passing if len(passing) else table.sort_values("p")[:_ROWS_IF_NOTHING]
        rows = shown[:MOST_ROWS].to_dict("records")
        for row in rows if measure in ("region", "cluster") else ():
            row["link"] = viewer and viewer.link(judged.result, row, bool(len(passing)))
        found[measure] = {
            "kind": KINDS[measure],
            "count": len(passing),
            "rows": rows,
            "passing": passing.to_dict("records"),
        }
    return found


def _figure(context: Context, show: Gallery, summary: Row, kind: str) -> Shown:
    """Ask for a contrast's figure. It is read again to be drawn, so that its maps are not held."""

    def draw() -> Figure:
        return _PLOTS[kind](context, Thresholded(read_contrast(summary, context.analysis)))

    return show(f"contrast-{summary['Name']}_{kind}", draw)


def tests(context: Context, show: Gallery, viewer: Viewer | None) -> list[Row]:
    """Describe each contrast. Maps are read and dropped one contrast at a time."""
    found, findings = [], context.analysis.findings
    for summary in context.description.contrasts:
        result = read_contrast(summary, context.analysis)
        judged = Thresholded(result)
        counts, tables = judged.significant.sum(axis=1), _rows(context, findings, judged, viewer)
        passing = [row for table in tables.values() for row in table["passing"]]
        in_networks = np.array(summary["SignificantFDR"])[~context.is_artefact]
        most_first, n_pairs = np.argsort(-counts, kind="stable"), tables["connectivity"]["count"]
        test = {
            "name": result.name,
            "words": in_words(result, context.model.design),
            "expression": result.expression,
            "is_omnibus": summary["Omnibus"],
            "criterion": judged.criterion,
            "column": judged.column,
            "has_fwe": bool(summary["Testing"]["n_permutations"]) and not result._has_too_few,
            "has_too_few": result._has_too_few,
            "voxels": [(i, int(counts[i])) for i in most_first if counts[i]],
            "fdr_voxels": int(in_networks.sum()) if judged.correction == "fwe" else None,
            "passing": passing,
            "has_finding": any(row["is_finding"] for row in passing),
            "map": counts.any() and _figure(context, show, summary, "maps"),
            "matrix": n_pairs and _figure(context, show, summary, "connectivity"),
            "tables": [x for x in tables.values() if x["rows"]],
        }
        found.append(test)
    return found


def strongest_first(tests: list[Row]) -> list[Row]:
    """Return every contrast's significant rows, each with its `test`."""
    rows = [row | {"test": test} for test in tests for row in test["passing"]]
    return sorted(rows, key=lambda row: (np.nan_to_num(row["p_study"], nan=1), row["p"]))


def lead(context: Context, show: Gallery, viewer: Viewer | None) -> dict[str, Any]:
    """Return the top of the page, and the same in a paragraph for a paper."""
    analysis = context.analysis
    places = findings_by_place(analysis, context.naming.names)
    cards, reviewer = [], Reviewer(analysis)
    shown = [own[:MOST_SENTENCES] for own in places[:MOST_PLACES]]
    in_turn = [
        x for rank in zip_longest(*shown) for x in rank if x and len(reviewer.variants(x.row))
    ]
    forests = {
        x: show(
            f"sensitivity_{x.result.name}_{x.row['measure']}_{x.row['name']}",
            plots.plot_sensitivity,
            context,
            x.row,
            reviewer.forest(x.row),
        )
        for x in in_turn[:MOST_FORESTS]
    }
    remarks = {x: reviewer.remarks(x) for own in shown for x in own}
    for number, (own, listed) in enumerate(zip(places, shown, strict=False), start=1):
        name = f"finding-{number}_{own[0].row['name']}"
        figure = show(name, plots.plot_finding, context, own[0], as_png=True)
        stacked = show.for_phones(plots.plot_finding, context, own[0])
        cards.append({"findings": listed, "count": len(own), "figure": figure, "stacked": stacked})
    opening = [who_was_analysed(analysis), headline(analysis)]
    uneven = balance_and_flow(analysis)
    bounds = (
        ruled_out(analysis, context.naming.names)
        if context.analysis.has_p_study and not places
        else ""
    )
    text = [f"The analysis held {opening[0]}", *uneven, adjustments(analysis), opening[1], bounds]
    for own in places[:MOST_PLACES]:
        text += [own[0].sentence, own[0].verdict, remarks[own[0]]]
        if len(own) > 1:
            text.append(f"The same place gave {count(len(own) - 1, 'other finding')}.")
    text += ["Effects that were picked for being significant tend to be too large."] * bool(places)
    text += (stated := stated_tests(analysis, context.naming.names))
    if n_exploratory := count_exploratory(analysis):
        text.append(f"A more lenient correction left {count(n_exploratory, 'exploratory result')}.")
    return {
        "headline": " ".join(opening),
        "ruled_out": bounds,
        "uneven": uneven,
        "stated": stated,
        "cards": cards,
        "remarks": remarks,
        "links": {x: viewer and viewer.link(x.result, x.row) for x in remarks},
        "forests": forests,
        "n_places": len(places),
        "paragraph": " ".join(filter(None, text)),
    }
