import shutil

import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds
from numpy.testing import assert_allclose, assert_array_equal

from lica_nipype.errors import InputError, LicaWarning, collect_warnings
from lica_nipype.inputs.scans.confounds import MOTION, TISSUES, read_confounds

pytestmark = pytest.mark.filterwarnings("error::lica_nipype.errors.LicaWarning")

MODERN = ["v1.5.1", "v20.1.0", "v23.1.2", "v24.1.1"]
COMPCOR = {"motion": "derivatives", "compcor": "anat_separated", "n_compcor": 5}
NILEARN = {
    "24P": {"strategy": ["motion"], "motion": "full"},
    "36P": {"strategy": ["motion", "wm_csf", "global_signal"]}
    | dict.fromkeys(["motion", "wm_csf", "global_signal"], "full"),
    "acompcor": {"strategy": ["motion", "high_pass", "compcor"], **COMPCOR},
    "acompcor_gsr": {"strategy": ["motion", "high_pass", "compcor", "global_signal"], **COMPCOR},
}


def real(real_data, version):
    path = min((real_data / "confounds" / version).glob("*.tsv"))
    return path, pd.read_csv(path, sep="\t")


@pytest.fixture
def frame():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(8, 9)), columns=MOTION + TISSUES)


@pytest.fixture
def read(tmp_path):
    def write_and_read(frame, strategy="36P", **options):
        path = tmp_path / "confounds.tsv"
        frame.to_csv(path, **{"sep": "\t", "na_rep": "n/a", "index": False} | options)
        return read_confounds(path, strategy, len(frame))

    return write_and_read


@pytest.mark.parametrize("strategy", NILEARN)
@pytest.mark.parametrize("version", MODERN)
def test_regressors_equal_nilearns(real_data, tmp_path, version, strategy):
    path, table = real(real_data, version)
    shutil.copytree(path.parent, tmp_path / "func")
    bold = tmp_path / "func" / f"{path.name.partition('_desc')[0]}_desc-preproc_bold.nii.gz"
    bold.touch()
    expected, kept = load_confounds(str(bold), demean=False, **NILEARN[strategy])
    with collect_warnings() as warnings:
        ours = read_confounds(path, strategy, len(table))
    assert sorted(ours.names) == sorted(expected)
    assert_allclose(ours.regressors, expected[list(ours.names)], rtol=1e-10)
    assert ours.n_dummy == (0 if kept is None else kept[0])
    assert len(warnings) == (version == "v1.5.1" and "acompcor" in strategy)


@pytest.mark.parametrize("version", MODERN)
def test_computed_columns_equal_fmripreps(real_data, read, version):
    path, table = real(real_data, version)
    own, computed = read_confounds(path, "36P", len(table)), read(table[[*MOTION, *TISSUES]])
    assert own.names == computed.names
    assert_allclose(computed.regressors, own.regressors, rtol=1e-6, atol=1e-9)
    assert_allclose(computed.displacement, own.displacement, atol=1e-6)


def test_version_1_0(real_data):
    for path, n_dummy in zip(sorted(real_data.glob("confounds/v1.0*/*")), (1, 0), strict=True):
        table = pd.read_csv(path, sep="\t")
        ours = read_confounds(path, "36P", 16)
        old = ["X", "Y", "Z", "RotX", "RotY", "RotZ", "CSF", "WhiteMatter", "GlobalSignal"]
        assert_allclose(ours.regressors[:, ::4], table[old])
        assert_allclose(ours.displacement, table["FramewiseDisplacement"].fillna(0))
        assert ours.n_dummy == n_dummy
        with pytest.warns(LicaWarning, match="6 from their combined mask"):
            assert read_confounds(path, "acompcor", 16).regressors.shape == (16, 18)


def test_compcor_masks_are_not_guessed(real_data, read):
    with pytest.raises(InputError, match=r"confounds\.json is missing"):
        read(real(real_data, "v20.1.0")[1], "acompcor")


def test_none_still_gives_what_censoring_needs(read, frame):
    for index, row in enumerate((1, 0, 5)):
        frame[f"non_steady_state_outlier0{index}"] = np.eye(8)[row]
    confounds = read(frame, "none")
    assert (confounds.regressors.shape, confounds.n_dummy) == ((8, 0), 2)
    assert confounds.displacement[0] == 0
    assert read(frame[["csf", "global_signal"]], "none").displacement is None


def test_unknown_values_stay_unknown(read, frame):
    frame.loc[3, "trans_x"] = np.nan
    frame.loc[0, "trans_y"] = np.inf
    with pytest.warns(LicaWarning, match="no displacement for 3 frames"):
        confounds = read(frame)
    assert_array_equal(np.flatnonzero(np.isinf(confounds.displacement)), [1, 3, 4])
    assert_array_equal(np.flatnonzero(np.isnan(confounds.regressors).any(axis=1)), [0, 1, 3, 4])


def test_a_gap_in_displacement_is_computed(read, frame):
    computed = read(frame).displacement
    frame["framewise_displacement"] = [np.nan, 1, 1, np.nan, 1, 1, 1, 1]
    assert_allclose(read(frame).displacement, [0, 1, 1, computed[3], 1, 1, 1, 1])


def test_an_empty_tissue_mask(read, frame):
    with pytest.warns(LicaWarning, match="no values for csf"):
        assert len(read(frame.assign(csf=np.nan)).names) == 32


@pytest.mark.parametrize(
    "options",
    [{"sep": ";", "decimal": ","}, {"sep": ","}, {"encoding": "utf-16", "lineterminator": "\r\n"}],
)
def test_saved_again_by_a_spreadsheet(read, frame, options):
    assert_array_equal(read(frame, **options).regressors, read(frame).regressors)


def test_refusals(read, frame, tmp_path):
    with pytest.raises(InputError, match="no values for rot_z"):
        read(frame.assign(rot_z=np.nan))
    with pytest.raises(InputError, match=r"no values for csf.*24P"):
        read(frame.drop(columns="csf"))
    with pytest.raises(InputError, match="no anatomical CompCor"):
        read(frame, "acompcor")
    with pytest.raises(InputError, match="line 2: csf is 'high'"):
        read(frame.assign(csf="high"))
    path = tmp_path / "confounds.tsv"
    with pytest.raises(InputError, match="8 rows, but its BOLD has 9"):
        read_confounds(path, "24P", 9)
    path.write_text(path.read_text()[:-60])
    with pytest.raises(InputError, match=r"line 9: \d values under 9"):
        read_confounds(path, "24P", 8)
