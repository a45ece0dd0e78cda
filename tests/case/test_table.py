import pytest

from ale_heat import InputError, load_case
from ale_heat.case.table import read_table
from tests.helpers import interval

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
