"""--exclude: the people, visits and runs that the user leaves out after quality control."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.inputs.ledger.unusable import Exclusions
from lica_nipype.inputs.tables.listings import Listed, read_listing
from lica_nipype.labels import Labels, loose_label
from lica_nipype.phrases import some

_COLUMNS = {"sub": "participant_id", "ses": "session_id", "run": "run"}

Entities = Mapping[str, str]


def _narrows(header: str, values: Sequence[str]) -> bool:
    """Return whether ignoring a column would exclude more than its rows mean to."""
    is_flag = re.fullmatch(r"(is)?(exclude|include|keep|use|pass|fail)d?|usable|qc(pass)?", header)
    is_part = re.fullmatch(
        r"task|acq(uisition)?|dir(ection)?|scan|wave|timepoint|.*event.*", header
    )
    is_name = any(re.fullmatch(r"(\S*[_/])?(ses|task|run)-\S+", value) for value in values)
    return bool(is_part and any(values)) or is_name or bool(is_flag and len(set(values)) > 1)


class ExclusionList:
    """The rows of --exclude, matched to the labels of some runs."""

    def __init__(self, path: Path, runs: Iterable[Entities]) -> None:
        self.rows = read_listing(
            path, [*_COLUMNS.values(), "reason"], ["participant_id"], "--exclude", _narrows
        )
        self._runs_of = defaultdict(list)
        for run in runs:
            self._runs_of[run["sub"]].append(run)
        self._people = Labels("sub", self._runs_of)
        self._rows_of = defaultdict(list)
        for row in self.rows:
            for subject in self._people.matching(row.get("participant_id")):
                self._rows_of[subject].append(row)

    def _sessions(self, row: Listed, subject: str) -> list[str]:
        own = (run["ses"] for run in self._runs_of[subject] if "ses" in run)
        return Labels("ses", own).matching(row.get("session_id"))

    def _names(self, row: Listed, run: Entities) -> bool:
        """Return whether a row of this run's person names it. A lone run counts as run 1."""
        number = loose_label(re.sub(r"^run[\s_-]*", "", row.get("run"), flags=re.IGNORECASE))
        is_visit = not row.get("session_id") or run.get("ses") in self._sessions(row, run["sub"])
        return is_visit and number in ("", loose_label(run.get("run", "1")))

    def reason(self, run: Entities) -> str | None:
        """Return the user's reason to exclude a run, "" if they gave none, or None to keep it."""
        rows = [row for row in self._rows_of.get(run["sub"], ()) if self._names(row, run)]
        reasons = (" ".join(row.get("reason").split()) for row in rows)
        return "; ".join(dict.fromkeys(filter(None, reasons))) if rows else None

    def check(self, unlisted: Collection[str] = ()) -> None:
        """Refuse rows that name nothing, since a typing error would keep a bad scan in.

        Only the labels of `unlisted` people are known, and not their runs.
        """
        Problems.each(lambda row: self._check(row, unlisted), self.rows)

    def _check(self, row: Listed, unlisted: Collection[str]) -> None:
        people = self._people.matching(written := row.get("participant_id"))
        if len(people) != 1:
            raise row.error(
                f"participant_id is {written[:80]!r}, which is "
                f"{'more than one' if people else 'none'} of the people under the inputs "
                f"({some(people or self._runs_of, 4)}). Correct it, or remove the row."
            )
        runs = self._runs_of[people[0]]
        is_clear = not row.get("session_id") or len(self._sessions(row, people[0])) == 1
        if people[0] not in unlisted and not (is_clear and any(self._names(row, x) for x in runs)):
            asked = {k: row.get(c).removeprefix(f"{k}-")[:80] for k, c in _COLUMNS.items()}
            raise row.error(
                f"sub-{people[0]} has no {_run_name(asked)}, but has "
                f"{some(filter(None, map(_run_name, runs))) or 'one run'}. Correct the row, or "
                "remove it."
            )


def _run_name(run: Entities) -> str:
    return " ".join(f"{key}-{run[key]}" for key in ("ses", "run") if run.get(key))


def describe_exclusion(words: str) -> str:
    """Return an excluded run's reason for the tables: the user's words, if there are any."""
    return words or "excluded by --exclude"


def exclude_stored(path: Path, exclusions: Exclusions) -> None:
    """Leave out the reduced visits that --exclude names. One run cannot be taken out of them."""
    records = exclusions.records
    listed = ExclusionList(path, (run.entities for record in records for run in record.runs))
    try:
        listed.check()
    except InputError as error:
        warn(
            "Some rows of --exclude name nothing that was reduced, and so leave nothing out. That "
            f"is right only if it was left out before. {' '.join(error.problems[:3])}"
        )
    for index, record in enumerate(records):
        reasons = [listed.reason(run.entities) for run in record.usable_runs or record.runs]
        if None not in reasons:
            exclusions.leave_unmodelled(index, describe_exclusion(str(reasons[0])))
        elif reasons.count(None) < len(reasons):
            raise InputError(
                f"{path} excludes one run of {record.name}, whose runs were reduced together. Run "
                "`participant` for that person again, with the same --exclude."
            )
