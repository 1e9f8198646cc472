"""Tests of a user's own measures, under an analysis's design."""

import os
from itertools import compress
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from lica_nipype.arrays import BoolArray
from lica_nipype.errors import InputError, warn
from lica_nipype.inputs.tables.covariates import load_covariates
from lica_nipype.inputs.tables.design import as_files
from lica_nipype.inputs.tables.joining import StudyTables, TableSources
from lica_nipype.inputs.tables.reading import SESSION_HEADERS, SUBJECT_HEADERS, header_key
from lica_nipype.labels import visit_name
from lica_nipype.phrases import count, some
from lica_nipype.settings import Testing
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.matrix import SESSION, SUBJECT, Design
from lica_nipype.stats.design.power import warn_of_weak_tests
from lica_nipype.stats.measures import measured
from lica_nipype.stats.measures.base import allow_for_shrinkage
from lica_nipype.stats.models.families import STATISTICS, measure_family
from lica_nipype.stats.models.group import GroupModel

Given: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def _read(given: Given, design: Design) -> pd.DataFrame:
    """Return the table's measures, with a row for each modelled visit."""
    pairs = design.table[[SUBJECT, SESSION]].to_numpy()
    visits = [(person.removeprefix("sub-"), session or None) for person, session in pairs]
    with as_files([given if isinstance(given, pd.DataFrame) else Path(given)]) as paths:
        tables = StudyTables(visits, TableSources(file=paths))
        for each in tables.unusable:
            raise InputError(*each.problems)
        passed_over = {*SUBJECT_HEADERS, *SESSION_HEADERS, *map(header_key, design.table)}
        header = tables.sources[0].table.header
        found = load_covariates(tables, [x for x in header if header_key(x) not in passed_over])
    if text := found.select_dtypes(object).columns.tolist():
        raise InputError(f"test_values tests numbers, and {some(text)} holds text. Leave it out.")
    if found.dropna().empty:
        raise InputError(
            "test_values found no modelled visit with a value for every measure. Give a table with "
            "participant_id, session_id and a column of numbers for each."
        )
    if lacking := [visit_name(*x) for x in compress(visits, found.isna().any(axis=1))]:
        warn(
            f"Left out of these tests, for lack of a value: {count(len(lacking), 'visit')} "
            f"({some(lacking)}). To keep a visit for some measures, test those apart."
        )
    return found


def _are_ours(found: pd.DataFrame, model: GroupModel, testing: Testing) -> BoolArray:
    """Mark the columns that are the analysis's own measures, by their names and their values."""
    are_ours = dict.fromkeys(found, False)
    for names, values in measured(model, testing).values():
        for name, own in zip(names, values.T, strict=True):
            if name in are_ours and (found[name] - own).abs().max() < 1e-3:
                are_ours[name] = True
    return np.array(list(are_ours.values()))


def own_tests(model: GroupModel, testing: Testing, given: Given, expression: str) -> pd.DataFrame:
    """Test each column as one family. The analysis's own measures are treated as it treats them."""
    design, found = model.design, _read(given, model.design)
    names, is_ours, is_whole = [*found], _are_ours(found, model, testing), found.notna().all(axis=1)
    if not is_whole.all():
        design = Design(design.table[is_whole], design.formula, design.sessions)
    contrast, values = make_contrast(design, "contrast", expression), found[is_whole].to_numpy()
    warn_of_weak_tests([contrast], design, testing)

    # The analysis corrected artefacts among themselves, and left out the networks that it skipped.
    sets = is_ours * (model.hold_artefacts(names, testing) + 2 * ~model.are_tested(names, testing))
    table = pd.DataFrame(index=range(len(names)), columns=STATISTICS, dtype=float)
    for own in (sets == number for number in np.unique(sets)):
        table.loc[own] = measure_family(values[:, own], [], design, contrast, testing).table.values
    allow_for_shrinkage(widened := table.copy(), model, contrast)
    table.loc[is_ours] = widened.loc[is_ours]
    table.insert(0, "name", names)
    return table
