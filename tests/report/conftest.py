import shutil

import pytest

from lica_nipype import load_results
from tests.report.trees import MATHS, analyse, write_volumes


@pytest.fixture(scope="session")
def output(tmp_path_factory):
    """An analysis with its report. Its inputs are gone."""
    folder = tmp_path_factory.mktemp("report")
    study, output = write_volumes(folder / "study"), folder / "output"
    formula = f"C(group, ref='{MATHS}') + age"
    analyse(study, output, "-n 3 --n-permutations 200 --omnibus", "--formula", formula)
    shutil.copy(study / "covariates.tsv", folder)
    shutil.rmtree(study)
    return output


@pytest.fixture(scope="session")
def results(output):
    return load_results(output)
