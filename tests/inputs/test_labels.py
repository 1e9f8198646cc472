"""Labels stay text, and stay apart."""

import pytest

from lica_nipype.inputs.tables.matching import Matcher
from lica_nipype.labels import Labels, as_cell, as_names


@pytest.mark.parametrize("label", ["=1+1", "+a", "-a", "@a", " =a", "-1-1"])
def test_a_formula_becomes_text(label):
    assert as_cell(label) == f"'{label}"


@pytest.mark.parametrize("label", ["-2", "+0.5", "a=b", "-", "Aβ+"])
def test_other_labels_stay_as_they_are(label):
    assert as_cell(label) == label


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["../a b", "âgé", "病", "Aβ+ChangeTo3"], ["ab", "age", "contrast", "AChangeTo3"]),
        (["Aβ+To3", "Aβ-To3", "Aβ+VsAβ-"], ["ABetaPlusTo3", "ABetaMinusTo3", "AVsA"]),
        (["<65", ">65"], ["Under65", "Over65"]),
        (["late", "Late", "to3", "To3"], ["late", "Late2", "to3", "To3No2"]),
    ],
)
def test_names_change_only_where_they_would_collide(labels, names):
    assert as_names(labels) == names


@pytest.mark.parametrize("written", ["-2", "1-1", "1_1", "1 1", "ses--2", "visit -2"])
def test_another_number_is_another_visit(written):
    assert Labels("ses", ["1", "2", "11"]).matching(written) == []
    assert written not in Matcher("ses", ["1", "2", "11"]).match(["1", written]).found


def test_a_shared_minus_sign_is_no_prefix():
    assert Matcher("ses", ["1", "2", "3"]).match(["-1", "-2", "-3"]).found == {}


@pytest.mark.parametrize(
    ("key", "written", "label"),
    [("ses", "2020-01-15", "20200115"), ("ses", "V-2", "V02"), ("sub", "1-01", "101")],
)
def test_separators_that_change_no_number_are_dropped(key, written, label):
    assert Labels(key, [label]).matching(written) == [label]
