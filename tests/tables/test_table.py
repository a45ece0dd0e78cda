import datetime
import io
import warnings

import openpyxl
import pytest

from ale_heat import InputError, load_case
from ale_heat.case.table import read_table
from tests.helpers import interval, may_warn

WIDE = {"default": 1, "range": [-10, 1e4]}
CASE = load_case(interval(parameters={"speed": WIDE, "β": WIDE, "L": 2}))
PLAIN = "name,speed,β\nπρώτη,0.5,-2\nb,1500,1e-3\n"


@pytest.fixture
def read(tmp_path):
    def read(data):
        path = tmp_path / "my rows.csv"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_table(path, CASE)

    return read


@pytest.mark.parametrize(
    "data",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("cp1253"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("-", "−"),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Runs at each speed, by β\n\n" + PLAIN.replace("\nb", "\n,,\n\nb"),
        "speed,,\n" + PLAIN,
        PLAIN.replace("0.5", '"0,5"'),
        PLAIN.replace("1500", '"1,500.0"'),
        PLAIN.replace(",", " , ").replace("\n", ",\n"),
    ],
)
@may_warn("read as Windows-1253")
def test_tables_as_people_save_them(read, data):
    table = read(data)
    assert table.labels == ["name"]
    assert [row.labels for row in table.rows] == [["πρώτη"], ["b"]]
    assert [row.parameters for row in table.rows] == [{"speed": 0.5, "β": -2}, {"speed": 1500, "β": 1e-3}]


def test_one_column_with_decimal_commas(read):
    assert [row.parameters["speed"] for row in read("speed\n0,5\n1,125\n").rows] == [0.5, 1.125]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("speed;β\n1,500;2\n", "line 2: speed = 1,500 is ambiguous"),
        ("speed;β\n1.500;0,5\n", "ambiguous"),
        ("speed,β\n0,5,2\n", "line 2 has 3 columns"),
        ("speed,β\n1,\n", "line 2: β is empty"),
        ("speed\nfast\n", "line 2: speed must be a finite number"),
        ("speed\nnan\n", "finite"),
        ("speed,speed\n1,2\n", "twice"),
        ("sped\n1\n", "'speed'"),
        ("speed\n", "no rows"),
        ("speed,L\n1,3\n", "'L' is a constant"),
        ('speed,name\n1,"open\n2,b\n', "quotation"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_unclear_is_refused(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_a_mistyped_column_is_a_label_with_a_warning(read):
    with pytest.warns(UserWarning, match="'sped' is kept as a label.*'speed'"):
        assert read("sped,β\n1,2\n").rows[0].parameters == {"β": 2}


def test_a_code_page_is_never_assumed_silently(read):
    with pytest.warns(UserWarning, match="Windows-1252; if 'café' is wrong"):
        assert read("name,speed\ncafé,1\n".encode("cp1252")).rows[0].labels == ["café"]


POWERED = load_case(interval(parameters=dict.fromkeys(("speed", "power", "h", "k_steel", "β"), WIDE)))


@pytest.mark.parametrize(
    ("header", "meant"),
    [
        *(
            (header, "power")
            for header in ("power in W", "power / kW", "Power input", "POWER", "heater_power", "powerW")
        ),
        *((header, "h") for header in ("h [W/m²K]", "H", "h in W/m2K", "outer h")),
        ("K steel (W/mK)", "k_steel"),
        ("beta", "β"),
        *((header, None) for header in ("time (h)", "duration / h", "height", "run no.", "alloy", "speed note")),
    ],
)
def test_a_header_that_looks_like_a_parameter(header, meant, tmp_path):
    (tmp_path / "rows.csv").write_text(f"speed;{header}\n1;2\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert read_table(tmp_path / "rows.csv", POWERED).labels == [header]
    assert [f"the parameter {meant!r}" in str(each.message) for each in caught] == [True] * bool(meant)


def test_a_second_column_for_one_parameter_is_named(read):
    with pytest.warns(UserWarning, match="'speed / km/h' is kept as a label, and the values are those under 'speed'"):
        read("speed,speed / km/h\n1,3.6\n")


def test_a_table_with_only_such_a_header_is_refused(read):
    with pytest.raises(InputError, match="rename 'speed in m/s' to that"):
        read("name,speed in m/s\na,1\n")


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


@pytest.mark.filterwarnings("error")
def test_a_workbook(read):
    rows = [
        ["Trials"],
        [],
        [None, "day", "speed", "β"],
        [None, datetime.date(2024, 2, 1), 1.125, "0,5"],
        [],
        [None, 7, 2, -1e-9],
    ]
    table = read(workbook(notes=[["nothing here"]], runs=rows))
    assert [(row.line, row.labels, row.parameters) for row in table.rows] == [
        (4, ["2024-02-01"], {"speed": 1.125, "β": 0.5}),
        (6, ["7"], {"speed": 2, "β": -1e-9}),
    ]


@pytest.mark.parametrize(
    ("value", "message"), [("=1+1", "line 2: speed is empty.*formula"), (True, "finite number"), ("1.500", "ambiguous")]
)
def test_a_workbook_cell_that_is_no_number(read, value, message):
    with pytest.raises(InputError, match=message):
        read(workbook(runs=[["speed", "β"], [value, 1]]))


def test_a_second_sheet_of_parameters_is_named(read):
    with pytest.warns(UserWarning, match="'old', 'new' all name parameters, and only 'old'"):
        assert read(workbook(old=[["speed"], [1]], new=[["speed"], [2]])).rows[0].parameters == {"speed": 1}


RATED = load_case(
    interval(
        units={"u": "°C"},
        parameters={
            "power": {"default": 1, "range": [0, 5000], "unit": "W"},
            "room": {"default": 20, "range": [0, 40], "unit": "°C"},
            "step": {"default": 2, "range": [1, 5], "unit": "K"},
        },
    )
)


@pytest.mark.parametrize(
    "text",
    [
        "power [kW],room (K),step [°F]\n1.5,303.15,3.6\n",
        "power_kW,room in °F,step/°C\n1.5,86,2\n",
        "power,room,step\nkW,degC,K\n1.5,30,2\n",
    ],
)
def test_units_are_converted(text, tmp_path, caplog):
    (tmp_path / "rows.csv").write_text(text)
    with caplog.at_level("INFO", "ale_heat"):
        (row,) = read_table(tmp_path / "rows.csv", RATED).rows
    assert row.parameters == pytest.approx({"power": 1500, "room": 30, "step": 2})
    assert "power is converted from kW to W" in caplog.text


def test_a_unit_that_does_not_fit_leaves_a_label(tmp_path):
    (tmp_path / "rows.csv").write_text("room,power [V]\n20,5\n")
    with pytest.warns(UserWarning, match="kept as a label.*it is in V"):
        assert read_table(tmp_path / "rows.csv", RATED).rows[0].parameters == {"room": 20}


@pytest.mark.parametrize("text", ["speed\n1\n2\nspeed\n3\n", "speed,β\n1,0\n\nβ,speed\n0,2\n0,3\n"])
def test_a_repeated_header_drops_no_row(read, text):
    assert [row.parameters["speed"] for row in read(text).rows] == [1, 2, 3]
