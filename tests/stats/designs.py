"""Small designs for the statistical tests."""

import numpy as np
import pandas as pd

from lica_nipype.settings import Modelling
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.parsing.formula import parse_formula

SESSIONS = ["bl", "y1", "y2"]


def cohort(sizes=(7, 9), dropout=0.2, sessions=SESSIONS, seed=0):
    rng = np.random.default_rng(seed)
    groups = np.repeat(["CN", "AD", "MCI"][: len(sizes)], sizes)
    rows = [
        {
            "participant_id": f"sub-{number}",
            "session": session,
            "group": group,
            "sex": "FM"[number % 2],
            "age": age,
            "months": 12 * visit + rng.uniform(-3, 3) * (visit > 0),
            "score": rng.normal(),
        }
        for number, (group, age) in enumerate(
            zip(groups, rng.normal(70, 6, len(groups)), strict=True)
        )
        for visit, session in enumerate(sessions)
        if visit == 0 or rng.random() >= dropout
    ]
    return pd.DataFrame(rows)


def design_of(table, formula=None, **modelling):
    sessions = [session for session in [*SESSIONS, ""] if session in set(table.session)]
    return Design(table, parse_formula(Modelling(formula, **modelling)), sessions)
