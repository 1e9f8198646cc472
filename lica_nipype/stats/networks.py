"""Tests of each network's strength and of connectivity between networks, as tidy tables."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.model.variances import fit_variances
from lica_nipype.settings import Testing
from lica_nipype.stats.contrasts import Contrast
from lica_nipype.stats.design import Design
from lica_nipype.stats.linear_model import LinearModel
from lica_nipype.stats.significance import critical_value

STATISTICS = ["effect", "se", "ci_low", "ci_high", "df", "z", "p", "p_fdr", "p_fwe"]


def fisher_z(correlations: FloatArray) -> FloatArray:
    return np.arctanh(np.clip(correlations, -1 + 1e-7, 1 - 1e-7))


def measure_table(
    values: FloatArray, design: Design, contrast: Contrast, settings: Testing
) -> pd.DataFrame:
    """A row for each column of `values` (scans, measures), which together form one family."""
    if values.shape[1] == 0:
        return pd.DataFrame(columns=STATISTICS)
    scale = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
    maps = (values / scale)[:, None].astype(np.float32)
    model = LinearModel(maps, design, fit_variances(maps, design.matrix, design.subjects, True))
    test = model.test(
        contrast, replace(settings, fwe_method="voxel"), np.ones(maps.shape[1:], bool)
    )
    effect, error = test.effect[0] * scale, np.sqrt(test.variance[0]) * scale
    margin = critical_value(test.freedom) * error
    p_fwe = np.nan if test.p_fwe is None else test.p_fwe[0]
    columns = [effect, error, effect - margin, effect + margin, test.freedom[0]]
    columns += [test.z[0], test.p[0], test.p_fdr[0], p_fwe]
    return pd.DataFrame(dict(zip(STATISTICS, columns, strict=True)))
