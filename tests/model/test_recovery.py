"""What the command's analysis recovers of planted truth: connectivity, and the paper's results."""

import numpy as np
import pytest

from benchmarks import paper, planting
from benchmarks.connectivity import reported
from benchmarks.studies import denoised, match
from lica_nipype import LicaWarning
from lica_nipype.errors import collect_warnings
from lica_nipype.model.published import warn_of_collapse
from lica_nipype.settings import Fitting
from lica_nipype.simulate import simulate


def test_connectivity_has_its_true_size():
    study = planting.simulated(0, n_subjects=12, voxel_size=8)
    arrays, pairs = denoised(study), (slice(None), *np.triu_indices(8, 1))
    analysis = arrays.fit(8)
    found = reported(analysis, "full", match(study.population_maps, analysis.components)[0])
    truth = np.array([np.corrcoef(courses.T) for courses in arrays.time_courses])
    assert 0.85 < np.polyfit(truth[pairs].ravel(), found[pairs].ravel(), 1)[0] < 1.15


@pytest.mark.parametrize("method", ["exact-em", "subspace-em"])
def test_the_papers_algorithms_hold_the_networks_of_an_ordinary_study(method):
    study = planting.simulated(0, n_subjects=16, n_networks=6, voxel_size=12)
    with collect_warnings(quietly=True) as said:
        analysis = denoised(study).fit(6, formula="group", method=method)
    assert match(study.population_maps, analysis.components)[2].mean() > 0.85
    assert "collapsed" not in " ".join(said)


def test_a_map_that_has_left_its_start_is_named():
    with pytest.warns(LicaWarning, match="exact-em has collapsed for IC02:"):
        warn_of_collapse(np.array([0.95, 0.3]), Fitting(method="exact-em"))


def test_the_written_files_meet_table_1_with_high_variability_and_ten_people(tmp_path):
    study = simulate("study1", n_subjects=10, tau2=4.0)
    [found] = paper.from_the_command(study, ["blind-em"], tmp_path)
    for measure, printed in zip(paper.MEASURES[:3], paper.TABLE_1[4.0, 10], strict=False):
        assert found[measure] >= printed, measure
