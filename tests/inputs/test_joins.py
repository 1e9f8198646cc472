"""Tables are joined to the folders by their values, in the shapes that real studies export."""

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from lica_nipype.errors import InputError, LicaWarning, collect_warnings
from lica_nipype.inputs.tables.suspects import alike_levels, missing_codes
from tests.inputs.joins import load_covariates, order_visits, tables_of, write

pytestmark = pytest.mark.filterwarnings("error::lica_nipype.errors.LicaWarning")

PEOPLE, SESSIONS = ["01", "02", "03", "04"], ["1", "2", "3"]
SCORES = [100 * person + visit for person in (1, 2, 3, 4) for visit in (1, 2, 3)]
AGES = np.repeat([61.5, 62.5, 63.5, 64.5], 3)


def visits(people=PEOPLE, sessions=SESSIONS):
    return [(person, session) for person in people for session in sessions]


def long_table(folder, header, people, sessions):
    rows = [
        f"{p}|{s}|{score}" for (p, s), score in zip(visits(people, sessions), SCORES, strict=True)
    ]
    return write(folder / "table.tsv", f"{header}|score", *rows[::-1])


def read(file, name, people=PEOPLE, sessions=SESSIONS, **options):
    return load_covariates(visits(people, sessions), [name], file=file, order=sessions, **options)[
        name
    ].tolist()


@pytest.mark.parametrize(
    ("header", "ids", "events", "people", "sessions"),
    [
        (
            "record_id|redcap_event_name",
            "1234",
            [f"visit_{n}_arm_1" for n in "123"],
            PEOPLE,
            SESSIONS,
        ),
        (
            "PTID|VISCODE",
            [f"002_S_00{n}" for n in PEOPLE],
            ["bl", "m06", "m12"],
            [f"ADNI002S00{n}" for n in PEOPLE],
            ["BL", "M06", "M12"],
        ),
        (
            "src_subject_id|eventname",
            [f"NDAR_INV{x}" for x in ("0A1", "1B2", "2C3", "3D4")],
            ["baseline_year_1_arm_1", "2_year_follow_up_y_arm_1", "4_year_follow_up_y_arm_1"],
            [f"NDARINV{x}" for x in ("0A1", "1B2", "2C3", "3D4")],
            ["baseline", "2year", "4year"],
        ),
        (
            "Subject|MR ID",
            [f"OAS300{n}" for n in PEOPLE],
            ["x_MR_d0000", "x_MR_d0400", "x_MR_d0800"],
            [f"300{n}" for n in PEOPLE],
            ["d0000", "d0400", "d0800"],
        ),
        (
            "code|when",
            [f"STUDY-0{n}" for n in PEOPLE],
            ["ses-1", "ses-2", "ses-3"],
            PEOPLE,
            SESSIONS,
        ),
        ("Participant|Wave", "1234", "123", [f"pat{n}" for n in PEOPLE], ["w1", "w2", "w3"]),
        ("nr|x", PEOPLE, "123", PEOPLE, SESSIONS),
    ],
)
def test_exports_of_large_studies(tmp_path, header, ids, events, people, sessions):
    assert read(long_table(tmp_path, header, ids, events), "score", people, sessions) == SCORES


def test_a_column_that_spells_the_folders_beats_one_that_counts_rows(tmp_path):
    file = write(
        tmp_path / "t.tsv",
        "ID|bids|age",
        "1|sub-03|63.5",
        "2|sub-01|61.5",
        "3|sub-04|64.5",
        "4|sub-02|62.5",
    )
    assert_array_equal(read(file, "age"), AGES)
    tables = tables_of(visits(), file=file)
    tables.column("age")
    assert tables.notes_of_joins() == [f"{file}: people by bids; 4 of 4 rows match a folder"]


def test_two_columns_that_disagree_need_a_choice(tmp_path):
    file = write(tmp_path / "t.tsv", "ID|scan|age", "1|3|63.5", "2|1|61.5", "3|4|64.5", "4|2|62.5")
    with pytest.raises(InputError, match=r"both ID .* and scan .*--id-column"):
        read(file, "age")
    assert_array_equal(read(file, "age", id_column="scan"), AGES)
    with pytest.raises(InputError, match="--id-column nr is not in"):
        read(file, "age", id_column="nr")


def test_two_columns_of_visits_that_disagree_need_a_choice(tmp_path):
    file = long_table(tmp_path, "id|visit|wave", PEOPLE, ["1|2", "2|3", "3|1"])
    with pytest.raises(InputError, match=r"both visit .* and wave .*--session-column"):
        read(file, "score")
    assert read(file, "score", session_column="visit") == SCORES


@pytest.mark.parametrize(
    ("ids", "events", "people", "sessions", "message"),
    [
        (
            "0123",
            "123",
            PEOPLE,
            SESSIONS,
            "No folder is called 0, and no row is for sub-04.*start at 0",
        ),
        ("1234", "123", ["01", "02", "04", "07"], SESSIONS, "may only count the rows"),
        (PEOPLE, "012", PEOPLE, SESSIONS, "No folder is called 0, and no row is for ses-3"),
        (PEOPLE, "012", PEOPLE, ["1", "2"], "its first visit, 0, has no folder"),
        (PEOPLE, ["bl", "y1", "y2"], PEOPLE, ["1", "2"], "bl"),
        (["P01", "P02", "C03", "C04"], "123", PEOPLE, SESSIONS, "no value of id"),
        (
            ["P01", "P02", "P03", "P04"],
            "123",
            [f"C{n}" for n in PEOPLE],
            SESSIONS,
            "no value of id",
        ),
    ],
)
def test_matches_that_could_be_wrong_are_refused(tmp_path, ids, events, people, sessions, message):
    with pytest.raises(InputError, match=message):
        read(long_table(tmp_path, "id|visit", ids, events), "score", people, sessions)


def test_rows_of_people_and_visits_without_scans_do_no_harm(tmp_path):
    assert read(long_table(tmp_path, "id|visit", "1234", "123"), "score", PEOPLE[:3], "12") == [
        101,
        102,
        201,
        202,
        301,
        302,
    ]


def test_row_numbers_never_stand_in_for_ids_that_match_nothing(tmp_path):
    file = write(tmp_path / "t.tsv", "|code|age", *(f"{n}|X{n}7Y|6{n}" for n in "1234"))
    with pytest.raises(InputError, match="--id-column"):
        read(file, "age")


def baseline_table(folder, values, ids=None):
    rows = zip(ids or [p for p, _ in visits()], visits(), values, strict=True)
    return write(folder / "t.tsv", "id|visit|age", *(f"{p}|{s}|{x}" for p, (_, s), x in rows))


def test_a_column_filled_in_only_at_baseline_describes_the_person(tmp_path):
    first = [x if index % 3 == 0 else "" for index, x in enumerate(AGES)]
    assert_array_equal(read(baseline_table(tmp_path, first), "age"), AGES)
    merged = [p if s == "1" else "" for p, s in visits()]  # as a CSV file keeps merged cells
    assert_array_equal(read(baseline_table(tmp_path, first, merged), "age"), AGES)


@pytest.mark.parametrize("written", [{0, 3, 6, 9, 10}, {1, 4, 7, 10}, {0, 3, 6, 10}])
def test_a_score_is_never_carried_to_another_visit(tmp_path, written):
    values = [x if index in written else "" for index, x in enumerate(AGES)]
    expected = [x if index in written else np.nan for index, x in enumerate(AGES)]
    assert_array_equal(read(baseline_table(tmp_path, values), "age"), expected)


def test_a_later_value_of_someone_without_scans_counts_too(tmp_path):
    values = [x if index in (0, 3, 6, 9, 10) else "" for index, x in enumerate(AGES)]
    assert np.isnan(read(baseline_table(tmp_path, values), "age", PEOPLE[:3])).sum() == 6


def test_demographics_at_an_event_without_a_scan(tmp_path):
    rows = [
        f"{p}|{s}|{f'6{p[1]}.5' * (s == 'enrolment')}"
        for p, s in visits(sessions=["enrolment", "v1", "v2", "v3"])
    ]
    file = write(tmp_path / "t.tsv", "id|event|age", *rows)
    assert_array_equal(read(file, "age", sessions=["v1", "v2", "v3"]), AGES)


def test_merged_cells_of_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ("Subject", "Visit", "age"),
        *((p, s, age) for (p, s), age in zip(visits(), AGES, strict=True)),
    ]:
        book.active.append(row)
    for top in (2, 5, 8, 11):
        for column in "AC":
            book.active.merge_cells(f"{column}{top}:{column}{top + 2}")
    book.save(tmp_path / "t.xlsx")
    assert_array_equal(load_covariates(visits(), ["age"], file=tmp_path / "t.xlsx")["age"], AGES)


@pytest.mark.parametrize("form", ["score_w{}", "score{}", "T{} score", "score_ses-{}", "score.{}"])
def test_wide_tables(tmp_path, form):
    header = "|".join(form.format(n) for n in "312")
    file = write(tmp_path / "t.tsv", f"id|{header}", *(f"{n}|{n}03|{n}01|{n}02" for n in "1234"))
    assert read(file, "score") == SCORES


@pytest.mark.parametrize(
    "endings", [("0", "1", "2"), ("bl", "y1", "y2"), ("left", "right", "both")]
)
def test_wide_tables_whose_endings_are_not_the_sessions(tmp_path, endings):
    header = "|".join(f"score_{ending}" for ending in endings)
    file = write(tmp_path / "t.tsv", f"id|{header}", *(f"{n}|11.5|12.5|13.5" for n in "1234"))
    with pytest.raises(InputError, match="a row for each visit"):
        read(file, "score")


def test_several_tables_are_joined_and_must_agree(tmp_path):
    ages = write(tmp_path / "ages.tsv", "id|age", *(f"{n}|6{n}.5" for n in "1234"))
    files = [
        ages,
        long_table(tmp_path, "id|visit", PEOPLE, SESSIONS),
        write(tmp_path / "same.tsv", "id|age", "01|61.50"),
    ]
    assert (read(files, "score"), read(files, "age")) == (SCORES, list(AGES))
    with pytest.raises(InputError, match=r"'61.5' in .*ages.tsv, line 2, but '70' in"):
        read([ages, write(tmp_path / "other.tsv", "id|age", "01|70")], "age")


def test_phenotypes_are_read_when_they_are_needed(tmp_path):
    long_table(tmp_path / "phenotype", "participant_id|session_id", PEOPLE, SESSIONS)
    write(tmp_path / "phenotype/other.tsv", "participant_id|iq", "nobody|100")
    assert load_covariates(visits(), ["score"], roots=[tmp_path])["score"].tolist() == SCORES
    with pytest.raises(InputError, match=r"other\.tsv: no value of participant_id"):
        load_covariates(visits(), ["iq"], roots=[tmp_path])


@pytest.mark.parametrize("content", [b"", b"\xd0\xcf\x11\xe0", b"day\tmood\nMonday\t3\n"])
def test_a_table_that_is_not_needed_blocks_nothing(tmp_path, content):
    write(
        tmp_path / "participants.tsv", "participant_id|age", *(f"sub-0{n}|6{n}.5" for n in "1234")
    )
    write(tmp_path / "sub-01/sub-01_sessions.tsv").write_bytes(content)
    with pytest.warns(LicaWarning, match="does not need"):
        assert_array_equal(load_covariates(visits(), ["age"], roots=[tmp_path])["age"], AGES)
    with pytest.raises(InputError, match=r"sub-01_sessions\.tsv"):
        load_covariates(visits(), ["mood"], roots=[tmp_path])


def test_headers_written_as_words_and_labels_of_each_persons_own(tmp_path):
    dates = ["pre|2019-03-11", "post|2020-03-11", "late|2021-03-11"]
    file = long_table(tmp_path, "Participant ID|Session Id|Acq Time", PEOPLE, dates)
    assert order_visits(visits(sessions=["late", "post", "pre"]), file=file).labels == (
        "pre",
        "post",
        "late",
    )
    file = write(
        tmp_path / "t.tsv", "id|session|age", "01|jan|60", "01|oct|60.7", "02|may|70", "02|feb|70.7"
    )
    own = [("01", "jan"), ("01", "oct"), ("02", "may"), ("02", "feb")]
    assert order_visits(own, "age", file=file).labels == ("jan", "oct", "may", "feb")


@pytest.mark.parametrize(
    ("name", "values", "codes"),
    [
        ("weight", [160, 213, 999, 148], [999]),
        ("mmse", [22, 28, 30, -4, -1], [-4, -1]),
        ("moca", [20, 26, 30, 99, 88], [88, 99]),
        ("income", [1, 4, 10, 777, 999], [777, 999]),
        ("sex", [1, 2, 9], [9]),
        ("age", [61, 70, 75, 0], [0]),
        ("z", [-1.2, 0.4, 2.2, -999], [-999]),
        ("age", [61, 70, 77, 88, 99], []),
        ("reaction_time", [430, 555, 777, 999, 1210], []),
        ("group", [-1, 1], []),
        ("change", [-3, -1, 0, 2, 5], []),
        ("change", [-4, 0, 1, 6, 9], []),
        ("months", [0, 11.5, 12.4], []),
        ("cdr", [0, 1, 2, 3], []),
    ],
)
def test_codes_for_missing_values(name, values, codes):
    assert missing_codes(name, list(map(float, values))) == codes


@pytest.mark.parametrize(
    "levels",
    [
        "M male",
        "ctrl Control",
        "contol control",
        "patient patients",
        "non-smoker nonsmoker",
        "Y yes",
        "pateint patient",
        "HC control",
    ],
)
def test_levels_that_differ_in_spelling(levels):
    assert len(list(alike_levels(levels.split()))) == 1


@pytest.mark.parametrize(
    "levels",
    [
        "male female",
        "EMCI LMCI MCI CN AD",
        "AD ADHD ASD",
        "siteA siteB site1 site2",
        "A+ A- AB+",
        "Asian Australian",
        "smoker nonsmoker",
        "Prisma Prisma_fit",
        "1.5T 15T",
        "AA Aa aa",
        "stageI stageII",
        "control patient placebo",
    ],
)
def test_levels_that_are_really_different(levels):
    assert list(alike_levels(levels.split())) == []


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ("1 1 2 -999", "group is -999"),
        ("AD CN AD Unknown", "'Unknown' is read as a level"),
        ("M male F F", "'M' and 'male'"),
    ],
)
def test_suspect_levels_are_named(tmp_path, values, said):
    file = write(
        tmp_path / "t.tsv", "id|group", *map("|".join, zip(PEOPLE, values.split(), strict=True))
    )
    with collect_warnings() as warnings:
        read(file, "group", categorical=["group"])
    assert len(warnings) == 1 and said in warnings[0]


def test_an_unreadable_table_stops_only_an_analysis_that_lacks_its_rows(tmp_path):
    empty = tmp_path / "second_site.tsv"
    empty.write_text("")
    whole = long_table(tmp_path, "participant_id|session_id", PEOPLE, SESSIONS)
    with pytest.warns(LicaWarning, match="does not need"):
        assert read([whole, empty], "score") == SCORES
    with pytest.raises(InputError, match=r"second_site\.tsv"):
        read([whole, empty], "score", people=[*PEOPLE, "05"])


@pytest.mark.parametrize(
    ("events", "sessions"),
    [
        (["baseline_arm_1", "visit_2_arm_1", "visit_3_arm_1"], SESSIONS),
        (["bl", "m12", "m24"], ["M000", "M012", "M024"]),
    ],
)
def test_baseline_is_the_first_session_if_the_later_ones_match(tmp_path, events, sessions):
    table = long_table(tmp_path, "record_id|event", PEOPLE, events)
    assert read(table, "score", sessions=sessions) == SCORES


def test_baseline_before_follow_ups_that_count_from_one_is_refused(tmp_path):
    table = long_table(tmp_path, "record_id|event", PEOPLE, ["baseline", "year_1", "year_2"])
    with pytest.raises(InputError, match="shifted"):
        read(table, "score")


def test_a_column_that_counts_rows_names_no_visits_if_a_row_is_lacking(tmp_path):
    rows = [f"{p}|{n}|{p}{n}" for p in PEOPLE for n in "123" if (p, n) != ("03", "3")]
    table = write(tmp_path / "table.tsv", "record_id|redcap_repeat_instance|score", *rows)
    with pytest.raises(InputError, match="--session-column"):
        read(table, "score")


def test_a_wide_table_whose_first_column_has_no_number_is_named(tmp_path):
    table = write(tmp_path / "t.tsv", "id|moca|moca_2|moca_3", *(f"{p}|1|2|3" for p in PEOPLE))
    with pytest.warns(LicaWarning, match="also has moca_2"):
        assert read(table, "moca") == [1] * 12


def test_a_row_of_means_under_merged_cells_is_nobody_s(tmp_path):
    rows = [x for p in PEOPLE for x in (f"{p}|1|6{p[1]}.5", "|2|", "|3|")]
    table = write(tmp_path / "table.tsv", "id|visit|age", *rows, "||63")
    assert read(table, "age") == AGES.tolist()
