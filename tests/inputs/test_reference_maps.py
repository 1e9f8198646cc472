"""The table that names a user's reference maps."""

import nibabel as nib
import numpy as np
import pytest

from lica_nipype import InputError
from lica_nipype.errors import LicaWarning
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.maps.reference import map_names


def names_from(folder, content):
    nib.Nifti1Image(np.ones((2, 2, 2, 2), np.float32), np.eye(4)).to_filename(folder / "a.nii.gz")
    (folder / "a.tsv").write_bytes(content)
    return map_names(ImageFile.open(folder / "a.nii.gz"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "name\nvisual, medial\nDéfaut\n",
        'Name \r\n"visual, medial"\r\nDéfaut \r\n\r\n',
        "Our atlas\nindex\tname\n10\tDéfaut\n2\tvisual, medial\n",
        "name;colour\nvisual, medial;red\nDéfaut;blue\n",
    ],
)
def test_names_are_read_however_the_table_was_saved(tmp_path, text, encoding):
    assert names_from(tmp_path, text.encode(encoding)) == ["visual, medial", "Défaut"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"label\na\nb\n", "a column called name"),
        (b"index\tname\n1\ta\n1\tb\n", "a whole number of its own"),
        (b"index,name\n1,visual, medial\n2,b\n", "line 2: more cells"),
    ],
)
def test_an_ambiguous_table_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        names_from(tmp_path, content)


def test_a_guessed_encoding_is_told_of(tmp_path):
    with pytest.warns(LicaWarning, match="read as Windows-1252"):
        assert names_from(tmp_path, "name\nDéfaut\nb\n".encode("cp1252")) == ["Défaut", "b"]
