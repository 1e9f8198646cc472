"""The disk that --dry-run expects, against what a run writes."""

from types import SimpleNamespace

import pytest

from lica_nipype.settings import Settings
from lica_nipype.stages.forecast import Forecast


@pytest.mark.parametrize("n_permutations", [0, 1000])
def test_a_significant_cluster_costs_a_row_for_each_visit(clean, n_permutations):
    (path,) = clean.out.glob("tpl-*/func/*_values.tsv")
    rows = path.read_bytes().splitlines(keepends=True)[1:]
    settings = Settings.from_options({"n_permutations": n_permutations})
    visits = [SimpleNamespace(stored=True)] * 3000
    plan = SimpleNamespace(level="group", settings=settings, visits=visits, n_voxels=1000)
    written = 3000 * sum(map(len, rows)) / len(rows) * bool(n_permutations)
    assert written / 1.5 <= Forecast(plan, 1, None).each_cluster <= written * 1.5
