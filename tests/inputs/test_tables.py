import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from lica_nipype.errors import InputError, LicaWarning
from lica_nipype.files import MAX_JSON_BYTES, content_absent, read_json
from lica_nipype.inputs.tables import reading as tables
from lica_nipype.inputs.tables.reading import read_table
from tests.inputs.joins import load_covariates

pytestmark = pytest.mark.filterwarnings("error::lica_nipype.errors.LicaWarning")


def saved(frame, **options):
    return frame.to_csv(index=False, **options)


VARIANTS = {
    "csv with a mark": lambda f: saved(f).encode("utf-8-sig"),
    "semicolons": lambda f: saved(f, sep=";", decimal=",", lineterminator="\r\n").encode("cp1252"),
    "quoted commas": lambda f: saved(f, decimal=",", quoting=1).encode(),
    "unicode text": lambda f: saved(f, sep="\t").encode("utf-16"),
    "unmarked utf-16": lambda f: saved(f, sep="\t").encode("utf-16-be"),
    "old mac": lambda f: saved(f, lineterminator="\r").encode(),
    "title and gaps": lambda f: ("Study, 2020\n,,\n" + saved(f).replace("\n", "\n\n")).encode(),
    "stray spaces": lambda f: saved(f).replace(",", " , ").encode(),
    "capitals": lambda f: saved(f.rename(columns=str.upper)).encode(),
    "any order": lambda f: saved(f.iloc[::-1, ::-1]).encode(),
    "bare ids": lambda f: saved(f).replace("sub-0", "").replace("sub-", "").encode(),
}


@pytest.mark.parametrize("variant", [*VARIANTS, "xlsx"])
@pytest.mark.parametrize("study", ["tables/ds003007", "tables/ds001168", "ds000220"])
def test_real_tables_as_spreadsheets_save_them(real_data, tmp_path, study, variant):
    frame = pd.read_csv(real_data / study / "participants.tsv", sep="\t")
    visits = [(name.removeprefix("sub-"), None) for name in frame["participant_id"]]
    file = tmp_path / "table.xlsx"
    if variant == "xlsx":
        frame.to_excel(file, index=False, startrow=2, startcol=1)
    else:
        file.write_bytes(VARIANTS[variant](frame))
    names = list(frame)[1:]
    expected = load_covariates(visits, names, roots=[real_data / study])
    assert_frame_equal(load_covariates(visits, names, file=file), expected)


def test_a_workbook_gives_what_its_cells_show(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("people")
    for row in (["id", "site", "age"], [7, 1, 70.25]):
        sheet.append(row)
    sheet["B2"].number_format = "00"
    book.save(tmp_path / "book.xlsx")
    assert read_table(tmp_path / "book.xlsx").rows[0].cells == ["7", "01", "70.25"]


@pytest.mark.parametrize("first", ["cp1252", "utf-8"])
def test_an_assumed_encoding_is_pointed_out(tmp_path, first):
    file = tmp_path / "table.csv"
    file.write_bytes("id,group\n1,Contrôle\n".encode(first) + "2,Contrôle\n".encode("cp1252"))
    with pytest.warns(LicaWarning, match="Windows-1252"):
        frame = load_covariates([("1", None), ("2", None)], ["group"], file=file)
    assert frame["group"].tolist() == ["Contrôle"] * 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n\n", "is empty"),
        (b"id,group\n1,AD\0\n", "not readable text"),
        (b'id,group\n1,"AD\n2,CN\n3,CN\n', "line 2: a quotation mark"),
        (b"\xd0\xcf\x11\xe0", r"\.xls or encrypted"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"/annex/objects/MD5E-s1.tsv\n", "datalad get"),
        (b"id,age\n" * (tables.MAX_ROWS + 1), "over 200,000 rows"),
    ],
    ids=lambda value: str(value[:12]),
)
def test_refused_tables(tmp_path, content, message):
    (tmp_path / "table.csv").write_bytes(content)
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_table(tmp_path / "table.csv")


@pytest.mark.parametrize(
    ("read", "limit"), [(read_table, tables.MAX_TABLE_BYTES), (read_json, MAX_JSON_BYTES)]
)
def test_oversized_files(tmp_path, read, limit):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(limit + 1)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path / "large")


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "is empty"), ('{"a": 1,\n}', "line 2"), ("[]", "JSON object"), ("[" * 9999, "not valid")],
    ids=lambda value: value[:12],
)
def test_refused_json(tmp_path, text, message):
    (tmp_path / "bold.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_json(tmp_path / "bold.json")


def test_a_link_is_read_once_its_content_is_there(tmp_path):
    link = tmp_path / "bold.json"
    link.symlink_to("object")
    assert content_absent(link)
    with pytest.raises(InputError, match="datalad get"):
        read_json(link)
    (tmp_path / "object").write_text('{"RepetitionTime": 2}', "utf-16")
    assert read_json(link) == {"RepetitionTime": 2}
