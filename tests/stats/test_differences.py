"""What differs with the design is named, and reaches the findings that it could explain."""

import numpy as np
import pytest

from benchmarks.designs import cohort, design_of
from lica_nipype.errors import collect_warnings
from lica_nipype.settings import Fitting
from lica_nipype.stats.checks.differences import check_images, check_sidecars
from lica_nipype.stats.design.contrasts import make_contrast

TABLE = cohort(np.random.default_rng(0), [1] * 16, 3, 0)
IS_LAST = (TABLE.visit == 2).to_numpy()


def asked(table=TABLE, **modelling):
    design = design_of(table, **modelling)
    first, *later = dict.fromkeys(table.session)
    texts = (f"[session={label}] - [session={first}]" for label in later)
    return design, [make_contrast(design, *x) for x in zip(("middle", "last"), texts, strict=True)]


def compared(level=(1000, 1000), noise=(10, 10), profile=(0, 0), fitting=None, **measures):
    """Each pair holds the value at the other visits, and that at the last."""
    rng = np.random.default_rng(0)

    def visit(index):
        gain = rng.lognormal(0, 0.1) if level[0] else 1
        own = {name: pair[index] for name, pair in measures.items()}
        own["noise"] = gain * noise[index] * rng.lognormal(0, 0.03)
        coefficients = rng.normal(0, 0.01, 9) + np.eye(9)[2] * profile[index]
        return {"level": level[0] and gain * level[index], "measures": own, "profile": coefficients}

    with collect_warnings(quietly=True) as said:
        found = list(check_images(*asked(), list(map(visit, IS_LAST * 1)), fitting or Fitting()))
    assert all(concern.contrasts == ["last"] for concern in found)
    kinds = "region", "cluster", "strength", "connectivity"
    explained = {kind for kind in kinds for x in found if x.could_explain("last", kind)}
    return " ".join(said + [concern.warning for concern in found]), explained


def test_visits_that_are_alike_draw_nothing():
    assert compared(clipped=(0, 0)) == ("", set())


def test_a_gain_explains_strength_only_in_data_without_a_mean():
    said, explained = compared(level=(1000, 1500), noise=(10, 15))
    assert "mean level: last (by 5" in said and "noise" not in said and not explained
    said, explained = compared(level=(None, None), noise=(10, 15))
    assert "no baseline" in said and "gain" in said and explained == {"strength"}


def test_an_offset_is_named_and_explains_maps_in_the_signals_units():
    said, explained = compared(level=(1000, 1500))
    assert "offset" in said and not explained  # A bound decides on strength.
    in_signal = Fitting(map_scale="signal")
    assert compared(level=(1000, 1500), fitting=in_signal)[1] == {"strength", "region", "cluster"}


@pytest.mark.parametrize(
    ("given", "n_explained"),
    [({}, 0), ({"level": (None, None)}, 4), ({"fitting": Fitting(voxel_scale="none")}, 4)],
)
def test_a_profile_explains_nothing_once_it_is_divided_out(given, n_explained):
    said, explained = compared(profile=(0, 0.1), **given)
    assert "profile of brightness: last (by " in said and len(explained) == n_explained


@pytest.mark.parametrize("name", ["spikes", "clipped", "rounding", "missing"])
def test_a_fault_that_is_the_same_in_every_scan_of_a_visit_is_found(name):
    assert len(compared(**{name: (0, 0.04)})[1]) == 4


@pytest.mark.parametrize(
    ("factor", "n_dimensions", "is_named"), [(1.5, 100, True), (1.5, 25, False)]
)
def test_structured_noise_is_named_unless_a_shorter_run_explains_it(factor, n_dimensions, is_named):
    rng = np.random.default_rng(0)
    visits = [
        {
            "level": 1000,
            "measures": {"noise": 10},
            "log_dimensions": np.log(n_dimensions if x else 100),
        }
        | {"patterns": 0.13 * rng.lognormal(0, 0.1) * (factor if x else 1)}
        for x in IS_LAST
    ]
    found = [x.what for x in check_images(*asked(), visits, Fitting())]
    assert found == ["a difference in the scans' structured noise"] * is_named


def stated(values, field="ReceiveCoilName", **modelling):
    visits = [{"acquisition": {} if x is None else {field: x}} for x in values]
    return list(check_sidecars(*asked(TABLE.assign(coil=values), **modelling), visits))


def test_sidecars_say_what_changed_and_when():
    [found] = stated(np.where(IS_LAST, "Head_64", "Head_12"))
    assert f"Head_64 (16 scans at ses-{TABLE.session.iloc[2]})" in found.warning
    assert found.contrasts == ["last"] and "ReceiveCoilName" in found.what
    assert len(stated(np.where(IS_LAST, 0.035, 0.03), "EchoTime")) == 1


def test_sidecars_that_cannot_explain_a_contrast_draw_nothing():
    assert stated(np.where(IS_LAST, 0.0301, 0.03), "EchoTime") == []
    assert stated(np.where(IS_LAST, "Head_64", None)) == []
    assert stated(np.where(TABLE.group == "patient", "Head_64", "Head_12")) == []
    staggered = np.where(IS_LAST | ((TABLE.visit == 1) & (TABLE.family % 2 == 0)), "new", "old")
    assert stated(staggered) and not stated(staggered, constant_terms=["coil"])
