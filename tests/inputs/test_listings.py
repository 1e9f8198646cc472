"""The tables of --scans and --exclude are refused where they could mean something else."""

import pytest

from lica_nipype.errors import InputError, LicaWarning
from lica_nipype.inputs.ledger.excluded import ExclusionList
from lica_nipype.inputs.scans.listed import read_scans
from lica_nipype.settings import Selection
from tests.inputs.joins import write


def listed(folder, *rows):
    for name in {name for row in rows for name in row.split("|")[2:] if name}:
        (folder / name).touch()
    table = write(folder / "scans.tsv", "participant_id|session_id|bold|confounds", *rows)
    return read_scans(folder, Selection(scans=table))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["1|0|a.nii|", "1|1.5|b.nii|"], "line 3: .* decimal"),
        (["1|-6|a.nii|", "1|1|b.nii|"], "line 2: .* minus sign"),
        (["1|1-1|a.nii|", "2|11|b.nii|"], "line 3: 11 and 1-1 would both be ses-11"),
        (["1|1|a.nii|a.tsv", "1|2|b.nii|a.tsv"], "line 3: .*a.tsv is on line 2 too"),
        (["1|1|sub-1_ses-1_bold.nii|sub-1_ses-2_confounds.tsv"], "is not of .*'s visit"),
    ],
)
def test_scans_that_would_be_misplaced_are_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        listed(tmp_path, *rows)


def test_scans_under_another_visit_than_their_names_show_are_named(tmp_path):
    with pytest.warns(LicaWarning, match=r"sub-1_ses-2_bold\.nii under ses-1"):
        listed(tmp_path, "1|1|sub-1_ses-2_bold.nii|", "1|2|sub-1_ses-1_bold.nii|")


@pytest.mark.parametrize(
    ("column", "values"),
    [("exclude", ("yes", "no")), ("task", ("nback", "rest")), ("name", ("sub-1_ses-2_bold", ""))],
)
def test_a_column_that_would_narrow_an_exclusion_is_refused(tmp_path, column, values):
    table = write(tmp_path / "x.tsv", f"participant_id|{column}", *(f"1|{x}" for x in values))
    with pytest.raises(InputError, match=f"the column {column} seems"):
        ExclusionList(table, [{"sub": "1"}])


def test_notes_beside_an_exclusion_are_ignored(tmp_path):
    table = write(tmp_path / "x.tsv", "participant_id|reason|notes", "1|moved|worst in run-1")
    assert ExclusionList(table, [{"sub": "1"}]).reason({"sub": "1"}) == "moved"
