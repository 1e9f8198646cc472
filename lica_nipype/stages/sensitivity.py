"""The stage that follows a finished analysis's findings into the fits of its variants."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from lica_nipype.analysis.opened import Analysis
from lica_nipype.analysis.sensitivity import Follower
from lica_nipype.errors import collect_warnings
from lica_nipype.inputs.tables.design import read_design
from lica_nipype.inputs.tables.joining import TableSources
from lica_nipype.settings import Fitting, Testing
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.store.drafts import clear, new_draft, publish, sole_use
from lica_nipype.store.fits import StoredFit
from lica_nipype.store.writing import write_table
from lica_nipype.variants import Variant

_TABLE_OPTIONS = {
    "covariates": "file",
    "session_label": "session_label",
    "id_column": "id_column",
    "session_column": "session_column",
}
"""The options that say which tables are read, and how, with their fields in `TableSources`."""


def _followed(
    main: Analysis, variant: Variant, stored: StoredFit, tables: TableSources
) -> pd.DataFrame:
    settings = variant.settings
    if field := _TABLE_OPTIONS.get(variant.option):
        tables = replace(tables, **{field: settings.options()[variant.option]})
    with collect_warnings(quietly=True):
        design = read_design(stored.record.visits, tables, settings.modelling).design
    model = GroupModel(stored.fit, design, Fitting.from_options(stored.record.options))
    testing = Testing(connectivity=settings.testing.connectivity)
    return Follower(main, model, stored.mask, testing).table(variant.label)


def write_sensitivity(
    root: Path, desc: str, fits: Iterable[tuple[Variant, Path]], tables: TableSources
) -> Path:
    """Add the table to the analysis `desc`, given each variant and the `model.npz` of its fit."""
    with sole_use(root, desc), new_draft(root, desc) as draft:
        main, parts = Analysis.open(root, desc), []
        for variant, path in fits:
            parts.append(_followed(main, variant, stored := StoredFit.open(path), tables))
            with sole_use(root, own := variant.settings.outputs.desc):
                clear(root, own, keep=stored.root)  # the fits of earlier inputs
        table = pd.concat(parts)
        write_table(
            replace(main.stored.names, root=draft).group("sensitivity"),
            table.sort_index(kind="stable"),
            "Each finding, tested in the same place in each variant of --vary. network_r is the "
            "correlation of its network with the variant's most alike component. p is uncorrected. "
            "note says if the network was split, merged or not found, or why there is no test.",
        )
        publish(draft, root, desc, [], {})
    return main.stored.names.group("sensitivity")
