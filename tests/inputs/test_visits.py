import pytest

from lica_nipype.errors import InputError, LicaWarning
from lica_nipype.inputs.tables.visit_order import VisitOrder
from tests.inputs.joins import order_visits

pytestmark = pytest.mark.filterwarnings("error::lica_nipype.errors.LicaWarning")


def of(*labels):
    return [(subject, label) for subject in ("01", "02") for label in labels]


def record(root, column, **people):
    """Write each person's sessions table, and return the visits."""
    for name, times in people.items():
        (root / f"sub-{name}").mkdir()
        rows = "".join(f"ses-{label}\t{time}\n" for label, time in times.items())
        (root / f"sub-{name}/sub-{name}_sessions.tsv").write_text(f"session_id\t{column}\n{rows}")
    return [(name, label) for name, times in people.items() for label in times]


@pytest.mark.parametrize(
    "labels", [("2", "10"), ("m00", "M06", "m12"), ("3T1", "3T2"), ("20191231", "20200101")]
)
def test_numbers_in_labels(labels):
    assert order_visits(of(*labels[::-1])) == VisitOrder(
        labels, "the numbers in the session labels"
    )


def test_fewer_than_two_sessions():
    assert order_visits(of(None)).labels == ()
    assert order_visits(of("pre")).labels == ("pre",)


@pytest.mark.parametrize(
    "labels",
    [("pre", "post"), ("bl", "m12"), ("6mo", "1yr"), ("1", "01"), ("31122019", "01012020")],
)
def test_other_labels_are_not_guessed(labels):
    with pytest.raises(InputError, match=r"cannot be told.*--session-label"):
        order_visits(of(*labels))


def test_session_label_comes_first():
    order = order_visits(of("01", "02"), session_label=["ses-2", "9", "01"])
    assert order == VisitOrder(("02", "01"), "--session-label")
    with pytest.raises(InputError, match="does not place 02"):
        order_visits(of("01", "02"), session_label=["01"])


def test_times_are_compared_within_people(tmp_path):
    visits = record(
        tmp_path,
        "acq_time",
        a={"pre": "2020-01-01T10:00:00", "mid": "2020-01-01T12:00:00.5Z"},
        b={"mid": "1900-01-01", "post": "1900-06-01", "pre": "n/a"},
    )
    assert order_visits(visits, roots=[tmp_path]) == VisitOrder(("pre", "mid", "post"), "acq_time")


def test_times_in_scans_tables(tmp_path):
    for label, year in (("pre", 2001), ("post", 2002)):
        path = tmp_path / f"sub-01/ses-{label}/sub-01_ses-{label}_scans.tsv"
        path.parent.mkdir(parents=True)
        path.write_text(f"filename\tacq_time\na\tn/a\nb\t{year}-01-01T00:00:00\n")
    assert order_visits(of("post", "pre"), roots=[tmp_path]).labels == ("pre", "post")


def test_a_time_column(tmp_path):
    file = tmp_path / "table.csv"
    file.write_text("id,session,delay\n1,pre,-1\n1,post,3\n2,pre,0\n2,post,2\n")
    order = order_visits(of("post", "pre"), file=file, time_column="delay")
    assert order == VisitOrder(("pre", "post"), "the column delay")


def test_elapsed_time_is_found_by_its_name(tmp_path):
    visits = record(tmp_path, "months", a={"screen": 0, "m12": 11.5})
    assert order_visits(visits, roots=[tmp_path]) == VisitOrder(
        ("screen", "m12"), "the column months"
    )


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"on": "2021-01-01", "off": "2020-01-01"}, "on came before off for sub-a, but after"),
        ({"on": "2020-01-01", "sham": "2021-01-01"}, "does not place every one"),
        ({"on": "01/02/2020", "off": "02/01/2020"}, "line 2: acq_time is '01/02/2020'"),
    ],
)
def test_times_that_settle_nothing(tmp_path, second, message):
    visits = record(tmp_path, "acq_time", a={"on": "2020-01-01", "off": "2021-01-01"}, b=second)
    with pytest.raises(InputError, match=message):
        order_visits(visits, roots=[tmp_path])


def test_times_against_the_numbers_are_reported(tmp_path):
    early, late = "2020-01-01", "2021-01-01"
    visits = record(tmp_path, "acq_time", a={"1": late, "2": early}, b={"1": early, "2": late})
    with pytest.warns(LicaWarning, match="visits of sub-a were not in the order"):
        assert order_visits(visits, roots=[tmp_path]).labels == ("1", "2")
    with pytest.warns(LicaWarning, match="against the numbers"):
        assert order_visits(visits[:2], roots=[tmp_path]).labels == ("2", "1")


@pytest.mark.parametrize("column", ["months", "age", "days_since_baseline"])
def test_elapsed_time_against_the_numbers_is_reported_with_the_order_to_give(tmp_path, column):
    visits = record(tmp_path, column, a={"v1": 20, "v9": 21, "v2": 22}, b={"v1": 30, "v2": 32})
    with pytest.warns(LicaWarning, match=f"{column} .* against the numbers.*label v1 v9 v2"):
        assert order_visits(visits, roots=[tmp_path]).labels == ("v1", "v2", "v9")
    assert order_visits(visits[3:], roots=[tmp_path]).source == "the numbers in the session labels"


def test_the_month_of_a_date_does_not_contradict_the_numbers(tmp_path):
    visits = record(tmp_path, "month", a={"1": 11, "2": 5})
    assert order_visits(visits, roots=[tmp_path]).labels == ("1", "2")


def test_time_since_a_recurring_event_is_no_clock(tmp_path):
    def order(column):
        table = tmp_path / "covariates.tsv"
        table.write_text(f"participant_id\tsession_id\t{column}\n01\tpre\t3\n01\tpost\t9\n")
        return order_visits([("01", "post"), ("01", "pre")], file=table).labels

    assert order("days_since_baseline") == order("Days from injury") == ("pre", "post")
    with pytest.raises(InputError, match="cannot be told"):
        order("days_since_last_dose")
