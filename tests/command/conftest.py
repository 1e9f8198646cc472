import shutil

import pytest

from lica_nipype.simulate import simulate, write_study
from tests.command.studies import Study


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """A small study and its analysis. Tests must not change either."""
    folder = tmp_path_factory.mktemp("clean")
    truth = simulate(
        n_subjects=8, n_networks=3, voxel_size=14, n_volumes=110, dropout=0.12, dummy_scans=2
    )
    write_study(truth, folder / "data")
    study = Study(folder)
    study.run()
    return study


@pytest.fixture
def study(clean, tmp_path):
    """A copy of that study's input, to spoil."""
    shutil.copytree(clean.data, tmp_path / "data", ignore=shutil.ignore_patterns("truth"))
    return Study(tmp_path)
