"""The covariates of a study's visits, as a data frame."""

import os
from collections.abc import Collection, Sequence
from difflib import get_close_matches

import pandas as pd

from lica_nipype.errors import Problems, warn
from lica_nipype.inputs.tables.cells import as_levels, as_numbers, holds_levels
from lica_nipype.inputs.tables.joining import StudyTables
from lica_nipype.phrases import some


def load_covariates(
    tables: StudyTables,
    columns: Sequence[str],
    *,
    order: Sequence[str] = (),
    time: str | None = None,
    categorical: Collection[str] = (),
    optional: Collection[str] = (),
) -> pd.DataFrame:
    """Return a row for each visit and a column for each name.

    A column is float64 with NaN, or text with None, where a value is missing. Those in
    `categorical` are always text, and those in `optional` are left out if no table has them. Given
    the sessions' `order`, a column other than `time` may be filled in only at baseline.
    """
    frame, problems, absent = pd.DataFrame(index=range(len(tables.visits))), Problems(), []
    for name in dict.fromkeys(columns):
        with problems.gather():
            cells = tables.column(name, () if name == time else order)
            if cells is None:
                absent += [name] * (name not in optional)
            elif name in categorical or holds_levels(name, [cell for cell in cells if cell]):
                frame[name] = pd.Series(as_levels(name, cells), dtype=object)
            else:
                frame[name] = pd.Series(as_numbers(name, cells), dtype="float64")
    problems.found += why_absent(absent, tables) if absent else []
    problems.raise_any()
    if faults := [each.problems[0] for each in tables.unusable]:
        others = f" Neither can {len(faults) - 1} other tables." * (len(faults) > 1)
        warn(f"A table that this analysis does not need cannot be used. {faults[0]}{others}")
    return frame


def why_absent(absent: list[str], tables: StudyTables) -> list[str]:
    if unread := [each.problems[0] for each in tables.unusable if each.table is None]:
        return unread[:10]
    found = [each.table for each in (*tables.sources, *tables.unusable) if each.table]  # type: ignore[attr-defined]
    if not found:
        roots = tables.where.roots
        if roots and not any(map(os.path.isdir, roots)):
            return [
                f"The study's tables were in {roots[0]}, which has been moved or removed. Give "
                f"`covariates`, a table that has {some(absent)}."
            ]
        places = f"in {some(roots)}" if roots else "nowhere, as no folder was given"
        return [
            f"No table gives {some(absent)}. participants.tsv, sub-*/sub-*_sessions.tsv and "
            f"phenotype/ were looked for {places}. fMRIPrep does not copy them: give the raw data "
            "set as BIDS_DIR and fMRIPrep's output with -d, or give a table with --covariates FILE."
        ]
    names = tables.names() or [name for table in found for name in table.header]
    paths = some([*(table.path for table in found), *tables.unread], limit=2)
    return [
        f"There is no column {name!r} in {paths}. Choose among "
        f"{some([*get_close_matches(name, names), *names], limit=20) or 'none'}, or give another "
        "table with --covariates FILE."
        for name in absent
    ]
