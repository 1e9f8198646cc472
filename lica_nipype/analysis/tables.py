"""The group's tables of regions and of runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import where_they_lie
from lica_nipype.images.atlas import Atlas
from lica_nipype.images.grid import Mask
from lica_nipype.inputs.ledger.accounts import qc_rows
from lica_nipype.inputs.tables.design import StudyDesign
from lica_nipype.labels import natural_key
from lica_nipype.model.regions import Regions
from lica_nipype.stats.design.matrix import SUBJECT


def region_list(
    regions: Regions | None, mask: Mask, components: list[str], atlas: Atlas | None
) -> pd.DataFrame:
    """Return a row for each region, with its size in voxels and its peak in mm."""
    if regions is None:
        return pd.DataFrame(
            columns=["region", "component", "name", "size", "x", "y", "z", "anatomy"]
        )
    columns = {
        "region": np.arange(1, len(regions.peaks) + 1),
        "component": [components[index] for index in regions.components],
        "name": regions.names(components),
        "size": regions.sizes,
    }
    table = pd.concat([pd.DataFrame(columns), mask.locate(regions.peaks)], axis=1)
    return table.assign(**where_they_lie(mask, regions.labels, regions.peaks, atlas))


def qc_table(runs: Sequence[Mapping[str, Any]], study: StudyDesign) -> pd.DataFrame:
    """Return the QC table, with each person's and visit's runs together."""
    rows = qc_rows(runs, study)
    rows.sort(key=lambda run: (natural_key(run[SUBJECT]), natural_key(run["session_id"] or "")))
    return pd.DataFrame(rows)
