"""The flow of people through a study, as a trial reports it."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from lica_nipype.errors import InputError
from lica_nipype.inputs.ledger.accounts import unscanned
from lica_nipype.inputs.ledger.entries import PERSON, VISIT, Cause, Entry
from lica_nipype.inputs.tables.design import StudyDesign
from lica_nipype.inputs.tables.reading import cell
from lica_nipype.inputs.tables.visit_order import dates_of
from lica_nipype.phrases import some
from lica_nipype.stats.checks.dropout import is_planned, planned_visits
from lica_nipype.stats.design.matrix import SESSION, SUBJECT

COLUMNS = ["group", "session_id", "enrolled", "scanned", "analysed", "left_out", "lost", "not_due"]
_SHIFTED_BEFORE = -44 * 365.25 * 86400
"""BIDS asks that dates which were shifted for anonymity lie before 1926. They say nothing here."""
_LATENESS = 0.1

Visits = set[tuple[str, str]]


@dataclass(frozen=True)
class Flow:
    """`entries` are the settled ledger's. With `is_whole`, people without a folder count too."""

    study: StudyDesign
    entries: Sequence[Entry]
    is_whole: bool

    @cached_property
    def _groups(self) -> dict[str, str | None]:
        """Each enrolled person's group at their first visit, or None if it is unknown."""
        design, groups = self.study.design, self.study.design.groups
        chosen = (x for x in self.entries if x.kind == PERSON and x.cause is not Cause.UNSELECTED)
        found: dict[str, str | None] = {f"sub-{x.subject}": None for x in chosen if x.subject}
        for source in self.study.tables.sources if self.study.tables else ():
            others = set(unscanned(source) if self.is_whole else ())
            index = source.table.find(groups.name) if groups else None
            for each in source.placed:
                person = f"sub-{each.subject or each.written[0].removeprefix('sub-')}"
                if person in found or each.written[0] in others:
                    found.setdefault(person, None)
                    with suppress(InputError):
                        if groups and index is not None and not found[person]:
                            found[person] = groups.spelt(cell(each.row, index))
        if not groups:
            return dict.fromkeys(found, "everyone")
        people, codes = (
            design.table[SUBJECT].iloc[design.first_scans],
            groups.codes[design.first_scans],
        )
        return found | {x: groups.levels[code] for x, code in zip(people, codes, strict=True)}

    @cached_property
    def _scanned(self) -> Visits:
        unseen = Cause.UNSELECTED, Cause.EMPTY
        visits = (x for x in self.entries if x.kind == VISIT and x.cause not in unseen)
        return {(f"sub-{x.subject}", x.session or "") for x in visits}

    @cached_property
    def not_due(self) -> Visits:
        """The visits that, at the usual interval, would fall after the study's latest date."""
        tables, sessions = self.study.tables, self.study.design.sessions
        is_full = len(self.study.table) == len(self.study.design.subjects) * len(sessions)
        dates = (
            {} if not tables or is_full or planned_visits(self.study.design) else dates_of(tables)
        )
        if not dates or min(dates.values()) < _SHIFTED_BEFORE:
            return set()
        times = pd.Series(dates).unstack().reindex(columns=list(sessions))
        since = times.sub(times[sessions[0]], axis=0).median().to_numpy()
        found, latest = set(), max(dates.values())
        for person, own in zip(times.index, times.to_numpy(), strict=True):
            for last in np.flatnonzero(np.isfinite(own))[-1:]:
                is_early = own[last] + (1 - _LATENESS) * (since - since[last]) > latest
                found |= {(f"sub-{person}", sessions[n]) for n in np.flatnonzero(is_early)}
        return found - self._scanned

    def table(self) -> pd.DataFrame:
        """Return a row for each group and visit."""
        design = self.study.design
        scanned, analysed = (
            self._scanned,
            set(design.table[[SUBJECT, SESSION]].itertuples(False, None)),
        )
        names = {x: f"ses-{x}" if x else None for x in self.study.order.labels or ("",)}
        if planned_visits(design):  # Each person's visits are then counted in turn.
            scanned, analysed = _in_turn(scanned), _in_turn(analysed)
            names = {str(n): f"visit {n + 1}" for n in range(design.subjects.n_visits.max())}
        levels, rows = design.groups.levels if design.groups else ["everyone"], []
        n_planned = planned_visits(design) or len(names)
        for group, (number, session) in product([*levels, None], enumerate(names)):
            own = {(person, session) for person, x in self._groups.items() if x == group}
            n_scanned, n_analysed = len(own & (scanned | analysed)), len(own & analysed)
            n_absent = len(own) - n_scanned
            is_due = number < n_planned and (
                is_planned(n_scanned, len(own)) or not (group and number)
            )
            n_lost = n_absent - len(own & self.not_due) if is_due else 0
            counts = n_scanned, n_analysed, n_scanned - n_analysed, n_lost, n_absent - n_lost
            rows += [(group, names[session], len(own), *counts)] * bool(own)
        return pd.DataFrame(rows, columns=COLUMNS)


def in_short(table: pd.DataFrame) -> list[str]:
    """Say how many of each group had left by its last visit, and which visits it never had."""
    table, text = table.dropna(subset="group"), []
    n_due = table["enrolled"] - table["not_due"]
    is_due = is_planned(n_due, table["enrolled"])
    last = table.assign(due=n_due)[is_due].groupby("group", sort=False).tail(1)
    if last["lost"].any():
        shares = (
            f"{x['lost']:,} of {x['due']:,}" + f" ({x['group']})" * (x["group"] != "everyone")
            for x in last.to_dict("records")
        )
        text.append(
            f"Of the people who were due at their last visit, these were lost: {some(shares)}."
        )
    if unplanned := [f"{x.group} at {x.session_id}" for x in table[~is_due].itertuples()]:
        text.append(f"These visits were taken as not planned: {some(unplanned)}.")
    return text


def _in_turn(visits: Visits) -> Visits:
    counts = Counter(person for person, _ in visits)
    return {(person, str(n)) for person, count in counts.items() for n in range(count)}
