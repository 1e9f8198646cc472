"""Who left the study, and whether they already differed at their first visit."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lica_nipype.arrays import BoolArray, FloatArray, blocks, standardised
from lica_nipype.model.subjects import Subjects
from lica_nipype.phrases import count, some
from lica_nipype.stats.design.factors import Categorical
from lica_nipype.stats.design.matrix import SESSION, SUBJECT, Design
from lica_nipype.stats.significance import ALPHA, family_wise_p

COLUMNS = ["kind", "name", "stayed", "left", "difference", "p", "p_fwe"]
COVARIATE, QUALITY, NETWORK = "covariate", "scan quality", "network measure"
N_SHUFFLES = 1999
_FEWEST_PEOPLE = 3
_STRAYS = 0.1

_MEANINGS = {
    COVARIATE: "They differed at baseline in {}. The model holds these covariates, so dropout that "
    "follows them is missing at random, and does not bias the results.",
    QUALITY: "Their first scans differed in {}. Dropout that follows scan quality is missing at "
    "random only if the model holds that quality: try it in --constant-terms.",
    NETWORK: "Their networks already differed at baseline, in {}. The model allows for dropout "
    "that follows earlier visits. But these people may also have changed differently after they "
    "left, which is not missing at random, and would bias the change that is reported.",
}


class Attendance(NamedTuple):
    """For each person: whether they have every visit that was due, and whether they left."""

    is_complete: BoolArray
    has_left: BoolArray


def planned_visits(design: Design) -> int | None:
    """Return the length of a full course, if the sessions are no common schedule.

    With --time their labels may be dates. A course is then as many visits as a quarter reached.
    """
    n_visits = design.subjects.n_visits
    if design.formula.time and n_visits.max() < len(design.sessions):
        return int(np.quantile(n_visits, 0.75, method="higher"))
    return None


def is_planned(n_scanned: Any, n_people: Any) -> Any:
    """Return whether a group was due at a session. A stray scan or two do not make it so."""
    return n_scanned > _STRAYS * n_people


def attendance(design: Design, not_due: Collection[tuple[str, str]] = ()) -> Attendance:
    """Say who came to every visit, and who left.

    Nobody is due at a session that their group hardly has, or at a (person, session) that is
    `not_due`.
    """
    if planned := planned_visits(design):
        return Attendance(design.subjects.n_visits >= planned, design.subjects.n_visits < planned)
    came = design.subjects.sum(design.table[[SESSION]].to_numpy() == np.array(design.sessions)) > 0
    groups = design.groups.codes[design.first_scans] if design.groups else np.zeros(len(came), int)
    by_group = Subjects(groups)
    is_due = is_planned(by_group.sum(1.0 * came), by_group.n_visits[:, None])[by_group.of_scan]
    people = design.table[SUBJECT].iloc[design.first_scans]
    is_due &= np.array([[(x, y) not in not_due for y in design.sessions] for x in people])
    later = np.cumsum(came[:, ::-1], axis=1)[:, ::-1]
    return Attendance((came | ~is_due).all(axis=1), (is_due & (later == 0)).any(axis=1))


def covariate_columns(design: Design) -> dict[str, FloatArray]:
    """Return each covariate's values (modelled scans,), with a 0 or 1 for each level."""
    found: dict[str, FloatArray] = {}
    for name in design.formula.variables:
        factor, part = design.factors[name], design.formula.parts.get(name)
        if isinstance(factor, Categorical):
            levels = list(enumerate(factor.levels))[len(factor.levels) == 2 :]
            found |= {f"{name} = {level}": (factor.codes == code) * 1.0 for code, level in levels}
        else:
            column = part.column if part else name
            found[column] = design.table[column].to_numpy(float)
    return found


def compare_at_baseline(
    design: Design, has_left: BoolArray, kinds: Mapping[str, Mapping[str, FloatArray]], seed: int
) -> pd.DataFrame:
    """Compare the first visits of those who left and those who stayed, by shuffling who left.

    `kinds` holds, for each kind of variable, each variable's values (modelled scans,). `p_fwe` is
    corrected over all rows, with an equal say for each kind. The table is empty if either side has
    under three people.
    """
    first = design.first_scans
    if min(has_left.sum(), (~has_left).sum()) < _FEWEST_PEOPLE:
        return pd.DataFrame(columns=COLUMNS)
    shuffles = _shuffled(has_left, Subjects(design.clusters.of_scan[first]), seed)
    parts = []
    for kind, variables in kinds.items():
        values = pd.DataFrame(
            {name: own[first] for name, own in variables.items()}, range(len(first))
        )
        values = values.loc[:, values.nunique() > 1]
        if values.empty:
            continue
        scores = standardised(values.fillna(values.mean()).to_numpy().T).astype(np.float32).T
        observed = np.abs(has_left @ scores)
        null = np.abs([row for b in blocks(N_SHUFFLES, 200) for row in shuffles[b] @ scores])
        stayed, left = values[~has_left].mean(), values[has_left].mean()
        columns = {
            "kind": kind,
            "name": values.columns,
            "stayed": stayed,
            "left": left,
            "difference": (left - stayed) / values.std(),
            "p": [family_wise_p(*each) for each in zip(observed, null.T, strict=True)],
            "p_fwe": family_wise_p(observed, null.max(axis=1)),
        }
        parts.append(pd.DataFrame(columns))
    table = pd.concat(parts, ignore_index=True)
    return table.assign(p_fwe=np.minimum(len(parts) * table["p_fwe"], 1))


def _shuffled(has_left: BoolArray, clusters: Subjects, seed: int) -> BoolArray:
    """Return random reassignments of who left, as an array (shuffles, people).

    People trade places only inside their cluster, such as a family, and whole clusters trade
    places with others of the same size. Relatives who left together thus stay together.
    """
    rng, found = np.random.default_rng(seed), np.empty((N_SHUFFLES, len(has_left)), bool)
    for own in clusters.of_equal_size():
        order = rng.permuted(np.tile(np.arange(len(own), dtype="i4"), (N_SHUFFLES, 1)), axis=1)
        found[:, own] = rng.permuted(has_left[own][order], axis=2)
    return found


def in_sentences(design: Design, came: Attendance, table: pd.DataFrame) -> list[str]:
    """Say how many left, how they differed, and what that means for the analysis."""
    if came.is_complete.all():
        return ["Nobody lacks a visit at which they were due."]
    planned, n_left = planned_visits(design), int(came.has_left.sum())
    full = f"a full course of {count(planned, 'visit')}" if planned else "every visit that was due"
    text = [f"Of {count(len(came.has_left), 'person')}, {came.is_complete.sum():,} had {full}."]
    if not n_left:
        return [*text, "The others missed a visit but came back, so nobody left the study."]
    text.append(f"{n_left:,} had no usable scan at the end, and count as having left.")
    significant = table[table["p_fwe"] < ALPHA].sort_values("p_fwe", kind="stable")
    for kind, own in significant.groupby("kind", sort=False):
        text.append(_MEANINGS[str(kind)].format(some(own["name"], 5)))
    if table.empty:
        text.append("Too few people left, or stayed, for the two to be compared.")
    elif significant.empty:
        text.append(
            "At their first visit they did not clearly differ from those who stayed, in "
            "covariates, scan quality or network measures. A small study can miss a difference."
        )
    return [
        *text,
        "The tests assume that visits are missing at random: that leaving depends only on what "
        "was measured before. No comparison can prove that, since missed visits are not seen.",
    ]
