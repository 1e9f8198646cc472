"""Describing the plan: briefly before every run, and in full for --dry-run."""

import math
from collections import Counter
from collections.abc import Iterator

from lica_nipype.declarations import AUTO
from lica_nipype.inputs.ledger.accounts import ledger_counts
from lica_nipype.inputs.ledger.entries import PERSON, VISIT, Cause, Entry
from lica_nipype.model.order import MOST_COMPONENTS
from lica_nipype.phrases import count, duration, some
from lica_nipype.stages.allotment import Allotment
from lica_nipype.stages.forecast import USUAL_NETWORKS, Forecast
from lica_nipype.stages.plan import Plan
from lica_nipype.stages.sizing import GB
from lica_nipype.stats.design.matrix import SESSION
from lica_nipype.store.names import UNKNOWN

_MOST_LISTED = 200


def brief(plan: Plan) -> Iterator[str]:
    records = [visit.record for visit in plan.visits]
    entities, n_people = records[0].entities, len({record.visit[0] for record in records})
    people = "1 person" if n_people == 1 else f"{n_people} people"
    yield (
        f"Found {people}, {len(records)} visits and "
        f"{sum(len(r.runs) for r in records)} runs of task-{entities['task']} in "
        f"space-{entities.get('space', UNKNOWN)}; {sum(bool(v.stored) for v in plan.visits)} "
        "visits are already reduced"
    )
    if any(run.is_denoised for record in records for run in record.runs):
        yield "Runs that came denoised are not denoised again, unless an option asks"
    for variant, own in plan.variants:
        n_pending = sum(not visit.stored for visit in own.visits)
        yield f"Variant {variant.label}: {count(n_pending, 'visit')} to denoise and reduce for it"
    if plan.study is None:
        return
    yield from plan.study.tables.notes_of_joins() if plan.study.tables else ()
    order, design = plan.study.order, plan.study.design
    if len(order.labels) > 1:
        yield f"Visit order: {', '.join(order.labels)} (by {order.source})"
    else:
        yield "There is one session, so the analysis is cross-sectional"
    if references := design.references():
        yield "Reference levels: " + ", ".join(
            f"{name}={level}" for name, level in references.items()
        )


def _people_by_visit(plan: Plan) -> Iterator[str]:
    counts = Counter(("all", visit.record.visit[1] or "") for visit in plan.visits)
    sessions = list(dict.fromkeys(session for _, session in counts))
    if plan.study:
        design = plan.study.design
        groups = ["all"] * len(design.table)
        if design.groups:
            groups = [design.groups.levels[code] for code in design.groups.codes]
        counts = Counter(zip(groups, design.table[SESSION], strict=True))
        sessions = list(design.sessions)
    levels = sorted({level for level, _ in counts})
    rows = [["", *(session or "people" for session in sessions)]]
    rows += [[level, *(str(counts[level, session]) for session in sessions)] for level in levels]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))


def _left_out(ledger: list[Entry]) -> Iterator[str]:
    """Name the people, visits and selected runs that are not analysed, each with its reason."""
    people = {x.subject for x in ledger if x.kind == PERSON and x.reason}
    lines = dict.fromkeys(
        f"{x.source or x.item} ({x.reason})"
        for x in ledger
        if x.reason
        and (x.source or x.kind == PERSON or (x.kind == VISIT and x.subject not in people))
        and x.cause is not Cause.UNSELECTED
    )
    yield from list(lines)[:_MOST_LISTED]
    if len(lines) > _MOST_LISTED:
        yield f"and {len(lines) - _MOST_LISTED} more"


def _counts(ledger: list[Entry]) -> Iterator[str]:
    for own in ledger_counts(ledger):
        found, used = own["Found"], own["Used"]
        yield f"{count(found, own['Kind'])}: {used:,} used, {found - used:,} not"
        for reason, number in list(own["NotUsed"].items())[:_MOST_LISTED]:
            items = (
                x.item.rpartition("/")[2]
                for x in ledger
                if (x.kind, x.reason) == (own["Kind"], reason)
            )
            yield f"  {number:,}: {reason} ({some(items, 3)})"


def _design(plan: Plan) -> Iterator[str]:
    assert plan.study is not None
    design = plan.study.design
    formula = design.formula
    course = "curve" if formula.time in formula.curves else "slope"
    yield f"a {course} over {formula.time}" if formula.time else "a mean for each visit"
    for term in formula.terms:
        effect = "an effect at each visit"
        if term in formula.constant:
            effect = "one effect for all visits"
        elif formula.randomised.intersection(term):
            effect = "no effect at baseline, and an effect on the change from it"
        elif formula.time:
            effect = f"an effect, and its {course} over {formula.time}"
        yield f"{formula.spelt(term)}: {effect}"
    n_visits, n_coefficients = design.matrix.shape
    yield f"{n_coefficients} coefficients for {n_visits} visits of {len(design.subjects)} people"
    if formula.cluster_by:
        yield f"{len(design.clusters)} clusters by {formula.cluster_by}"


def _needs(allotment: Allotment) -> Iterator[str]:
    forecast, plan = Forecast(allotment), allotment.plan
    cores = count(max(allotment.n_cpus, allotment.n_threads), "core")
    yield f"time: about {duration(forecast.seconds)} on {cores}"
    yield f"memory: {allotment.peak_gb:.2f} GB"
    outputs, work = (math.ceil(1000 * x / GB) / 1000 for x in (forecast.outputs, forecast.work))
    yield f"disk: {outputs:.3f} GB of outputs, and {work:.3f} GB in the work folder"
    if plan.variants:
        yield "Each variant adds up to as much time and disk again."
    if plan.settings.fitting.n_components == AUTO and plan.level == "group":
        yield f"The time is for {USUAL_NETWORKS} networks, the rest for up to {MOST_COMPONENTS}."
        yield "Give -n for a closer estimate."


def whole(allotment: Allotment) -> str:
    plan = allotment.plan
    ledger = plan.ledger
    sections = {"People by visit": _people_by_visit(plan), "Left out": _left_out(ledger)}
    sections["Ledger"] = _counts(ledger)
    if plan.study:
        sections["Design"] = _design(plan)
        sections["Contrasts"] = (f"{each.name}: {each.expression}" for each in plan.contrasts)
    sections["Needs, as estimated"] = _needs(allotment)
    lines = list(brief(plan))
    for title, section in sections.items():
        lines += ["", title, *(f"  {line}" for line in list(section) or ["none"])]
    return "\n".join(
        [*lines, "", "Coverage is judged when the images are read. Nothing was written."]
    )
