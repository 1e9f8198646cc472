"""The scans' quality, tested under each contrast as if it were the outcome."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.stats.checks.differences import log_noise
from lica_nipype.stats.checks.verdicts import MOTION, VOLUMES
from lica_nipype.stats.design.contrasts import Contrast, scan_shares
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.models.families import measure_table
from lica_nipype.stats.models.group import GroupModel

COLUMNS = ["contrast", "name", "effect", "d", "p"]
_WORTH_SAYING = ((1.1, 0.01), (1.5, 0.05))
"""A ratio between the sides of a contrast is pointed out if it has such a size and such a p."""

Visits = Sequence[Mapping[str, Any]]


def scan_qualities(
    model: GroupModel, visits: Visits, quality: Mapping[str, FloatArray]
) -> dict[str, FloatArray]:
    """Return the qualities (modelled scans,) that are known, by their names in the table."""
    rows = model.design.rows
    units = 1 if any(visit.get("level") is None for visit in visits) else 100
    found = {
        "motion": quality[MOTION],
        "volumes": quality[VOLUMES],
        "noise": units * np.exp(log_noise(visits))[rows],
        "fit": model.fit.scan_fits[rows].mean(axis=1),
    }
    return {
        k: np.nan_to_num(x, nan=np.nanmean(x)) for k, x in found.items() if np.isnan(x).mean() < 0.4
    }


def error_variances(model: GroupModel, visits: Visits) -> FloatArray:
    """Return logarithms (modelled scans, 2) of what makes a scan's error: its noise and brevity."""
    noise = 2 * log_noise(visits)
    if not np.isfinite(noise).all():  # Earlier releases did not record it.
        noise = np.log(np.clip(np.median(model.fit.scan_fits, axis=1), 0.1, 0.995) ** -2 - 1)
    return np.column_stack([noise, [-x["log_dimensions"] for x in visits]])[model.design.rows]


def balance_table(
    design: Design, contrasts: Sequence[Contrast], qualities: Mapping[str, FloatArray]
) -> pd.DataFrame:
    """Return a row for each contrast and quality. An omnibus test has only a p."""
    values = np.column_stack(list(qualities.values()))
    values = values - values.mean(axis=0)
    # A value that does not vary within the sides could not be tested without a trace of noise.
    trace = np.random.default_rng(0).normal(0, 1e-4, values.shape) * values.std(axis=0)
    parts = []
    for contrast in (x for x in contrasts if not x.is_level):
        exact, own = (measure_table(x, design, contrast) for x in (values, values + trace))
        is_nil = exact["effect"].abs() <= 1e-5 * values.std(axis=0)
        columns = (
            exact["effect"].mask(is_nil, 0),
            own["d"].mask(is_nil, 0),
            own["p"].mask(is_nil, 1),
        )
        parts.append(
            pd.DataFrame(dict(zip(COLUMNS, (contrast.name, [*qualities], *columns), strict=True)))
        )
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=COLUMNS)


def imbalances(
    design: Design,
    contrasts: Sequence[Contrast],
    qualities: Mapping[str, FloatArray],
    table: pd.DataFrame,
) -> Iterator[dict[str, Any]]:
    """Yield each row that is worth saying, with the means of the scans added and subtracted."""
    shares = {x.name: scan_shares(design, x)[0] for x in contrasts if not x.omnibus}
    for contrast, name, p in table[["contrast", "name", "p"]].itertuples(index=False):
        if contrast in shares:
            sides = np.maximum(np.outer([1, -1], shares[contrast]), 0)
            means = (sides @ qualities[name] / sides.sum(axis=1)).tolist()
            if any(
                max(means) > ratio * min(means) > 0 and p < level for ratio, level in _WORTH_SAYING
            ):
                yield {"Contrast": contrast, "Name": name, "Means": means, "P": float(p)}
