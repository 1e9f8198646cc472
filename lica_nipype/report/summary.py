"""What an analysis found, in sentences, for the terminal, the report and a paper."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress, starmap

import numpy as np

from lica_nipype.analysis.contrasts import ContrastResult
from lica_nipype.analysis.opened import Analysis
from lica_nipype.phrases import count, listed, number, p_with_sign, some
from lica_nipype.report.wording import (
    in_words,
    is_level,
    percent_format,
    rescaling,
    sentence,
    steps_of,
    verdict_in_words,
)
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.design.power import PEOPLE_NEEDED
from lica_nipype.stats.measures import KINDS
from lica_nipype.stats.measures.base import Row
from lica_nipype.stats.measures.regions import place_in_words
from lica_nipype.stats.models.components import tested_components
from lica_nipype.stats.significance import ALPHA

_MOST_STATED = 200
_QUALITIES = {
    "motion": "Head motion (in mm)",
    "volumes": "The number of usable volumes",
    "noise": "The scans' noise",
    "fit": "The scans' fit to the networks",
}


@dataclass(frozen=True, eq=False)
class Finding:
    """A result whose `p_study` is under 0.05."""

    row: Row
    result: ContrastResult
    sentence: str
    verdict: str


def who_was_analysed(analysis: Analysis) -> str:
    """Return a sentence with the numbers of networks, artefacts, visits and people."""
    design, marks = analysis.study.design, analysis.model.artefacts(analysis.testing)
    found = count(int((~marks).sum()), "network")
    found += f" and {count(int(marks.sum()), 'artefact')}" * bool(marks.any())
    return (
        f"{found} in {count(len(design.rows), 'visit')} of {count(len(design.subjects), 'person')}."
    )


def headline(analysis: Analysis) -> str:
    """Say how many findings there are, or why there can be none."""
    if not analysis.contrasts:
        return "No contrast was tested."
    n_few = sum(result._has_too_few for result in analysis.contrasts.values())
    needed = f"a corrected test, which needs {PEOPLE_NEEDED} who weigh about equally"
    if n_few == len(analysis.contrasts):
        return f"There were too few people for {needed}."
    if not analysis.has_p_study:
        return "No corrected test was run over the whole study, so every result is exploratory."
    tested = tested_components(analysis.testing, len(analysis.model.names))
    if analysis.model.artefacts(analysis.testing)[tested].all():
        return "Only artefacts were tested, and they cannot give a finding."
    n_findings = (analysis.findings["p_study"] < ALPHA).sum()
    found = count(n_findings, "finding") if n_findings else "Nothing"
    few = f" {count(n_few, 'contrast')} had too few people for {needed}." * bool(n_few)
    over = "the tests that were stated" if analysis.testing.stated else "the whole study"
    return f"{found} survived correction over {over}.{few}"


def count_exploratory(analysis: Analysis) -> int:
    """Count the results that have a family-wise p under 0.05, and are no findings."""
    return int((~(analysis.findings["p_study"] < ALPHA)).sum()) * analysis.has_p_study


def balance_and_flow(analysis: Analysis) -> list[str]:
    """Return sentences on who was lost, and on unequal motion, length, noise or fit."""
    design, said = analysis.study.design, dict[str, str]()

    def n_steps(row: Row) -> int:
        return len((steps_of(analysis.contrasts[row["Contrast"]], design) or ([], {}))[0]) or 3

    for row in sorted(analysis.description.imbalances, key=lambda row: (n_steps(row), row["P"])):
        words, (plus, minus) = in_words(analysis.contrasts[row["Contrast"]], design), row["Means"]
        said.setdefault(
            row["Name"],
            f"{_QUALITIES[row['Name']]} differed in {words!r}: {plus:.3g} against {minus:.3g}, or "
            f"{plus / minus:.2g} times as much (p {p_with_sign(row['P'])}).",
        )
    return [*analysis.description.flow, *said.values()]


def _unbounded(analysis: Analysis, result: ContrastResult, networks: dict[str, str]) -> str:
    """Say what the intervals of a contrast's regions and strengths leave open."""
    model, regions = analysis.model, result.regions.dropna(subset="ci_low")
    names = list(compress(model.names, ~model.artefacts(analysis.testing)))
    untested = [x for x in names if x not in set(result.strength["component"])]
    undivided = [x for x in names if x not in {*untested, *regions["component"]}]
    every = analysis.regions
    inside = every["name"][every["component"].isin(regions["component"])]
    lacking = inside[~inside.isin(regions["name"])].tolist()
    parts = [
        "connectivity",
        f"networks that were not tested ({some(map(networks.get, untested))})" * bool(untested),
        f"places in networks without a tested region ({some(map(networks.get, undivided))})"
        * bool(undivided),
        f"{count(len(lacking), 'region')} that could not be tested" * bool(lacking),
        "changes that fill no region" * bool(len(regions)),
    ]
    uncovered = listed(filter(None, parts))
    return f"Smaller effects remain possible, and these limits leave out {uncovered}."


def _bearing_on_change(result: ContrastResult, design: Design) -> tuple[bool, int]:
    """Return whether a contrast is of change, and its steps: 2 for a difference in change."""
    steps = (steps_of(result, design) or ([], {}))[0]
    return any(step.is_change for step in steps), len(steps)


def ruled_out(analysis: Analysis, names: list[str | None]) -> str:
    """Say how large an effect the intervals exclude, for the contrast that says most of change."""
    design = analysis.study.design
    sized = [own for own in analysis.contrasts.values() if not own.summary["Omnibus"]]
    sized = [own for own in sized if not is_level(own)]
    if not sized:
        return ""
    result, parts = max(reversed(sized), key=lambda own: _bearing_on_change(own, design)), []
    for table, as_share, noun in (
        (result.regions, np.asarray, "region"),
        (result.strength, np.expm1, "network's strength"),
    ):
        ends = result._of_networks(table)[["ci_low", "ci_high"]].dropna().to_numpy(float)
        if len(limits := np.abs(as_share(ends * rescaling(result, design))).max(axis=1)):
            sizes = np.quantile(limits, [0.5, 1], method="higher")
            usual, widest = (number(x, percent_format(x)) for x in sizes)
            parts.append(
                f"In a typical {noun} they rule out more than {usual}"
                f"{' of baseline' * (noun == 'region')}, and in the least certain one more than "
                f"{widest}."
            )
    opening = f"The 95% intervals limit the size of the {in_words(result, design, True)!r} effect."
    return " ".join(
        [opening, *parts, _unbounded(analysis, result, _in_text(analysis, names))]
    ) * bool(parts)


def adjustments(analysis: Analysis) -> str:
    """Say what else the model held, and which people it took to be related."""
    formula, text = analysis.study.design.formula, []
    if terms := [formula.spelt(term) for term in formula.terms]:
        text.append(f"The model held {listed(terms)}.")
    tested = {*formula.first, *formula.curves, *formula.parts}
    others = [formula.spelt(term) for term in formula.terms if tested.isdisjoint(term)]
    if others and analysis.contrasts and not analysis.description.settings.get("contrast"):
        text.append(f"The tests were adjusted for {listed(others)}, which they did not test.")
    if formula.cluster_by:
        text.append(f"People who share a {formula.cluster_by} counted as one unit.")
    return " ".join(text)


def _place(analysis: Analysis, finding: Finding) -> tuple[str, ...]:
    """Return a key that findings about one thing share.

    A cluster goes with a region if half of either lies in the other.
    """
    row, regions = finding.row, analysis.stored.fit.regions
    if row["measure"] != "cluster":
        return (row["name"],)
    index = analysis.model.names.index(row["component"])
    if regions:
        labels = regions.labels[index]
        own = labels[finding.result._values("cluster_map")[index] == row["cluster"]]
        most = np.bincount(own[own > 0], minlength=1).argmax()
        if most and 2 * (own == most).sum() >= min(len(own), (labels == most).sum()):
            return (regions.names(analysis.model.names)[most - 1],)
    return row["component"], row["anatomy"] if isinstance(row.get("anatomy"), str) else row["name"]


def _in_text(analysis: Analysis, names: list[str | None]) -> dict[str, str]:
    """Name each network in running text. Its number is given only if it has no name of its own."""

    def words(number: int, name: str | None) -> str:
        if not name:
            return f"network {number}"
        return f"the {name} network" + f" (component {number})" * (names.count(name) > 1)

    return dict(zip(analysis.model.names, starmap(words, enumerate(names, 1)), strict=True))


def _describer(analysis: Analysis, names: list[str | None]) -> Callable[[Row, ContrastResult], str]:
    """Return a function that states a row of one of a contrast's tables."""
    networks, design = _in_text(analysis, names), analysis.study.design
    heights = dict(zip(analysis.model.names, analysis.population().max(axis=1), strict=True))
    places = {x["name"]: place_in_words(x) for x in analysis.regions.to_dict("records")}

    def describe(row: Row, result: ContrastResult) -> str:
        known = {"height": heights[row["component"]], "partner": places.get(row.get("paired_with"))}
        return sentence({**row, **known}, result, design, networks)

    return describe


def stated_tests(analysis: Analysis, names: list[str | None]) -> list[str]:
    """Return a sentence for each stated test, significant or not.

    A mask of --test-region has one for each contrast: that of its strongest cluster.
    """
    if not (stated := analysis.testing.stated):
        return []
    describe, text = _describer(analysis, names), []
    p_study = analysis.findings.set_index(["contrast", "name"])["p_study"].to_dict()
    for result in analysis.contrasts.values():
        tables = {kind: result._of_networks(own) for kind, own in result._named().items()}
        tables["cluster"] = tables["cluster"].head(1)
        for row in (row for kind in stated for row in tables[kind].to_dict("records")):
            row["p_study"] = p_study.get((result.name, row["name"]), np.nan)
            text.append(describe(row, result))
    if len(text) > _MOST_STATED:
        return [f"The {len(text):,} stated tests are in the contrasts' tables."]
    return ["The stated tests gave these results."] * bool(text) + text


def findings_by_place(analysis: Analysis, names: list[str | None]) -> list[list[Finding]]:
    """Return the findings, the strongest first, with those about one place together.

    One change often passes under several contrasts, and as both a region and a cluster. A place
    leads with its difference in change, if it has one. `names` are the networks' names.
    """
    table, describe = analysis.findings, _describer(analysis, names)
    table = table[table["p_study"] < ALPHA]
    rows: dict[tuple[str, str], Row] = {}
    places = analysis.regions.set_index("name").drop(columns=["region", "component"])
    for name in table["contrast"].unique():
        for measure, own in analysis.contrasts[name]._named().items():
            own = own[own["p_fwe"].astype(float) < ALPHA]
            if measure == "region":
                own = own.drop(columns="z").join(places, on="name")
            rows |= {(name, row["name"]): row for row in own.to_dict("records")}
    found: dict[tuple[str, ...], list[Finding]] = {}
    ranks = table["measure"].map(list(KINDS).index)
    for entry in (
        table.assign(rank=ranks).sort_values(["p_study", "rank"], kind="stable").to_dict("records")
    ):
        row = {**entry, **rows[entry["contrast"], entry["name"]]}
        result = analysis.contrasts[entry["contrast"]]
        text = describe(row, result)
        finding = Finding(row, result, text, verdict_in_words(row["robust"], row["caveat"]))
        found.setdefault(_place(analysis, finding), []).append(finding)
    design = analysis.study.design
    return [
        sorted(own, key=lambda x: _bearing_on_change(x.result, design) != (True, 2))
        for own in found.values()
    ]
