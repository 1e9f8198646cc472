"""The ledger: every person, visit, BOLD file and table row, with the reason if it is not used."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from lica_nipype.errors import warn
from lica_nipype.inputs.ledger.entries import (
    ASKED_FOR,
    BOLD,
    PERSON,
    RAW,
    VISIT,
    Cause,
    Entry,
    account,
)
from lica_nipype.inputs.tables.design import StudyDesign, with_session_ids
from lica_nipype.inputs.tables.joining import StudyTables
from lica_nipype.inputs.tables.losses import Lost
from lica_nipype.inputs.tables.sources import Source
from lica_nipype.labels import visit_name
from lica_nipype.phrases import count, some
from lica_nipype.stats.design.matrix import SUBJECT

ROW, TABLE, COMPONENT = "table row", "unused table", "component"
MENDED = "part of a run"
_MENDS = {
    "n_bad_volumes": ("volume", "censored: blank, pure noise or standing far out"),
    "n_empty_voxels": ("voxel", "treated as missing: next to no signal"),
    "n_wild_voxels": ("voxel", "treated as missing: wild values"),
}

QcRow = Mapping[str, Any]


def visit_of(run: QcRow) -> tuple[str, str | None]:
    """Return the labels of a run's person and session."""
    session = run["session_id"] and run["session_id"].removeprefix("ses-")
    return run[SUBJECT].removeprefix("sub-"), session


def excluded_runs(inventory: Sequence[Entry]) -> list[dict[str, Any]]:
    """Return the QC table's rows for the runs of --exclude, whose files are never opened."""
    runs = {x.source: x for x in inventory if x.source and x.cause is Cause.EXCLUDED}
    return [
        {
            SUBJECT: f"sub-{x.subject}",
            "session_id": x.session and f"ses-{x.session}",
            "source": source,
            "included": False,
            "reason": x.reason,
        }
        for source, x in runs.items()
    ]


def qc_rows(runs: Sequence[QcRow], study: StudyDesign | None) -> list[dict[str, Any]]:
    """Return the QC table's rows, in which visits that the design leaves out are not `included`."""
    untested = {}
    if study:
        visits = with_session_ids(study.table)[[SUBJECT, "session_id"]].fillna("").to_numpy()
        untested = {tuple(visits[row]): why for row, why in study.design.left_out.items()}

    def marked(run: QcRow) -> dict[str, Any]:
        why = run["included"] and untested.get((run[SUBJECT], run["session_id"] or ""))
        reason = f"{why}; it has maps, but is not tested"
        return {**run, "included": False, "reason": reason} if why else dict(run)

    return list(map(marked, runs))


def settle(inventory: Sequence[Entry], runs: Sequence[QcRow]) -> list[Entry]:
    """Add to the inventory what became of the selected runs. Without one, those runs are all."""
    if not inventory:
        visits = dict.fromkeys(map(visit_of, runs))
        inventory = [
            *(Entry(PERSON, f"sub-{x}", x) for x in dict.fromkeys(x for x, _ in visits)),
            *(Entry(VISIT, visit_name(*visit), *visit) for visit in visits),
            *(Entry(BOLD, run["source"], *visit_of(run), source=run["source"]) for run in runs),
        ]
    reasons: dict[object, str] = {
        (*visit_of(run), run["source"]): run["reason"] for run in runs if not run["included"]
    }

    def marked(entry: Entry) -> Entry:
        why = not entry.reason and reasons.get((entry.subject, entry.session, entry.source))
        return entry._replace(cause=Cause.UNUSABLE, reason=why) if why else entry

    return account(list(map(marked, inventory)))


def lost_visits(inventory: Sequence[Entry], runs: Sequence[QcRow]) -> Lost:
    """Return the visits that have BOLD and are lost, though the user did not leave them out."""
    return {
        (x.subject, x.session): x.reason
        for x in settle(inventory, runs)
        if x.kind == VISIT
        and x.subject
        and x.session
        and x.reason
        and x.cause not in (*ASKED_FOR, Cause.EMPTY)
    }


def table_entries(tables: StudyTables, entries: Sequence[Entry]) -> Iterator[Entry]:
    """Yield an entry for each row of the tables that were read, and for each other table."""
    fates = {(x.kind, x.subject, x.session): x.reason for x in entries if x.kind in (PERSON, VISIT)}
    for source in tables.sources:
        for each in source.placed:
            reason = fates.get((PERSON, each.subject, None), "") if each.subject else ""
            if reason == "":
                reason = "no folder has this ID" if each.written[0] else "the row has no ID"
            elif source.per_visit:
                reason = reason or fates.get(
                    (VISIT, each.subject, each.session), "the person has no scan at this visit"
                )
            if not reason and source.table.path not in tables.used:
                reason = "the model uses no column of this table"
            name = " ".join(filter(None, each.written))[:80]
            item = f"{source.table.path}, line {each.row.line} ({name})"
            yield Entry(ROW, item, each.subject, each.session, None, reason)
    for path in tables.unread:
        yield Entry(TABLE, str(path), None, reason="the model uses no column of this table")
    for broken in tables.unusable:
        yield Entry(TABLE, str(broken.path), None, reason=broken.problems[0])


def unscanned(source: Source) -> list[str]:
    """Return the IDs that have a row in a table but no folder."""
    ids = dict.fromkeys(x.written[0] for x in source.placed if not x.subject)
    # A row of totals, or of the columns' descriptions, is no person.
    return [x for x in ids if (" " not in x and any(map(str.isdecimal, x))) or x.startswith("sub-")]


def warn_of_unscanned(tables: StudyTables) -> None:
    """Name the people who have a row in a table but no folder."""
    for source in tables.sources:
        if names := unscanned(source):
            warn(
                f"{source.table.path} lists {count(len(names), 'person')} with no scans: "
                f"{some(names)}."
            )


def make_ledger(
    inventory: Sequence[Entry],
    runs: Sequence[QcRow],
    study: StudyDesign | None,
    components: Mapping[str, bool] | None = None,
) -> list[Entry]:
    """Return the whole ledger. `components` says of each network whether it is excluded."""
    entries = settle(inventory, qc_rows(runs, study))
    entries += (
        Entry(MENDED, f"{run['source']}: {count(number, noun)}", *visit_of(run), None, reason)
        for run in runs
        for column, (noun, reason) in _MENDS.items()
        if (number := run.get(column))
    )
    if study and study.tables:
        entries += table_entries(study.tables, list(entries))
    reason = "left out of every test by --exclude-components"
    if components and any(components.values()):
        entries += [
            Entry(COMPONENT, x, None, reason=reason if is_out else None)
            for x, is_out in components.items()
        ]
    return entries


def ledger_counts(ledger: Sequence[Entry]) -> list[dict[str, Any]]:
    """Count each kind of entry but raw files. `Found` is `Used` plus the counts of all reasons."""
    reasons: dict[str, Counter[str | None]] = defaultdict(Counter)
    for entry in (x for x in ledger if x.kind != RAW):
        reasons[entry.kind][entry.reason] += 1
    kinds = sorted(reasons, key=lambda kind: (kind != PERSON, kind != VISIT, kind != BOLD))
    return [
        {
            "Kind": kind,
            "Found": reasons[kind].total(),
            "Used": reasons[kind][None],
            "NotUsed": {why: number for why, number in reasons[kind].most_common() if why},
        }
        for kind in kinds
    ]


def ledger_table(ledger: Sequence[Entry]) -> pd.DataFrame:
    """Return the ledger with the columns of `_ledger.tsv`."""
    rows = (
        (
            x.kind,
            x.item,
            x.subject and f"sub-{x.subject}",
            x.session and f"ses-{x.session}",
            not x.reason,
            x.reason,
        )
        for x in ledger
    )
    return pd.DataFrame(
        rows, columns=["kind", "item", SUBJECT, "session_id", "used", "reason"], dtype=object
    )
