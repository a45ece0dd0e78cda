"""Logs and curves, as people save them."""

import datetime

import numpy as np
import openpyxl
import pytest

import ale_heat
from ale_heat import InputError
from ale_heat.case.logs import read_log
from tests.helpers import interval

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(tmp_path, text, time_unit="s", encoding="utf-8"):
    (path := tmp_path / "log.csv").write_text(text, encoding)
    series = read_log(path, {"heat": "W", "air": "°C"}, time_unit)["heat"]
    return series.times.tolist(), series.values.tolist()


def stamped(*times, header="time"):
    return f"{header};heat\n" + "".join(f"{time};{value}\n" for time, value in zip(times, (1, 2.5, 4), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "time,heat\n0,1\n30,2.5\n90,4\n",
        "Rig 3\nTime (s);Heat [W];remark\n0;1;on\n\n30,0;2,5;\n90;4;\n",
        "heat in W\tt\n1\t0\n2.5\t30\n4\t90\n",
        "index,time_s,heat_W\n1,0,1\n2,30,2.5\n3,90,4\n",
        "time,heat,air/degC\ns,W,\n0,1,\n10,,20\n20,NaN,21\n30,2.5,\n,,\n90,4,22\n",
        "# time heat\n0 1\n30   2.5\n# pause\n90 4\n",
        "time,heat,remark\n0,1,\n,,fan on\n30,2.5\n90,4,\n",
        "Date,Time,heat\n20.12.2026,23:59:30,1\n21.12.2026,00:00:00,2.5\n21.12.2026,00:01:00,4\n",
        "stamp,Test_Time(s),heat\n10:00:00,0,1\n10:00:01,30,2.5\n10:00:02,90,4\n",
        stamped("10:00:00", "10:00:30", "10:01:30"),
        stamped("23:59:30,5", "00:00:00,5", "00:01:00,5"),
        stamped("11:59:30 AM", "12:00:00 PM", "12:01:00 PM"),
        stamped("59:30.0", "00:00.0", "01:00.0"),
        stamped("00:00", "00:30", "01:30", header="time [mm:ss]"),
        stamped("2026-12-31T23:59:30Z", "2027-01-01T00:00:00Z", "2027-01-01T00:01:00Z", header="when"),
        stamped("2026-10-25 02:59:30+02:00", "2026-10-25 02:00:00+01:00", "2026-10-25 02:01:00+01:00"),
        stamped("2026-03-01 23:59:30", "2026-03-02", "2026-03-02 00:01:00", header="timestamp"),
        stamped("01/02/2026 23:59:30", "01/03/2026 00:00:00", "01/03/2026 00:01:00"),
        stamped("01/02/26 23:59:30", "02/02/26 00:00:00", "02/02/26 00:01:00"),
        stamped("31 Dec 2026 23:59:30", "1 Jan 2027 00:00:00", "Jan 1, 2027 00:01:00"),
        stamped("23:59:30", "1 day, 0:00:00", "1 day, 0:01:00"),
    ],
)
def test_every_spelling_gives_the_same(text, tmp_path):
    assert read(tmp_path, text) == (pytest.approx([0, 30, 90]), [1, 2.5, 4])
    assert read(tmp_path, text, encoding="utf-16")[1] == [1, 2.5, 4]


def test_clock_times_come_in_the_cases_unit(tmp_path):
    assert read(tmp_path, stamped("08:00", "08:30", "10:00"), "h")[0] == [0, 0.5, 2]


def test_a_workbook_with_dates(tmp_path):
    book, start = openpyxl.Workbook(), datetime.datetime(2026, 12, 20, 23, 59, 30)
    book.active.append(["time", "heat"])
    for seconds, value in ((0, 1), (30, 2.5), (90, 1.234)):
        book.active.append([start + datetime.timedelta(seconds=seconds), value])
    book.save(tmp_path / "log.xlsx")
    series = read_log(tmp_path / "log.xlsx", {"heat": ""}, "")["heat"]
    assert (series.times.tolist(), series.values.tolist()) == ([0, 30, 90], [1, 2.5, 1.234])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,heat\n0,1\n2,1\n1.5,1\n", "line 4: the time runs backwards, from 2 to 1.5"),
        (stamped("10:00:00", "10:00:30", "09:30:00"), "line 4: the time runs backwards"),
        (stamped("01/02/2026", "01/03/2026", "01/04/2026"), "line 3: .* day or the month first"),
        (stamped("10:00:00", "noon", "13:00:00"), "line 3: 'noon' is not a time"),
        ("time,heat\n#DIV/0!,1\n1,2\n", "line 2: the time must be a finite number"),
        ("time,heat\n0,1\n,2\n", "line 3 has a value but no time"),
        ("time,heat\n0,1\n1,high\n", "line 3: heat must be a finite number"),
        ("time;heat\n0;1.500\n1;2\n", "line 2: heat = 1.500 is ambiguous"),
        ("row,heat\n0,1\n1,2\n", "needs a column of times"),
        ("time,haet\n0,1\n", "Did you mean the input 'heat'"),
        ("time,heat,heat\n0,1,2\n", "twice"),
        ("time,heat\n0,\n1,\n", "has no values"),
    ],
)
def test_what_is_refused(text, words, tmp_path):
    with pytest.raises(InputError, match=f"log.csv: .*{words}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,heat [kW]\n0,1\n", "heat is in kW, and the case has it in W"),
        ("time,heat\ns,mW\n0,1\n", "heat is in mW"),
        ("time [min],heat\n0,1\n", "the time is in min, and the case's is in s"),
        ("time_ms,heat\n0,1\n", "the time is in ms"),
        ("time,heat,air temp\n0,1,2\n", "'air temp' is ignored. Did you mean the input 'air'"),
    ],
)
def test_what_is_warned_of(text, words, tmp_path):
    with pytest.warns(UserWarning, match=words):
        assert read(tmp_path, text) == ([0], [1])


def curve(table):
    return ale_heat.load_case(interval(curves={"k": table})).curves["k"]


@pytest.mark.parametrize(
    "text",
    [
        "20,54\n800,27.5\n",
        "Steel\nT [°C];λ [W/mK]\n20;54\n400;\n800;27,5\n",
        "800\t27.5\n20\t54\n",
        "T, c, k\n20, 440, 54\n800, 800, 27.5\n",
        "20 54\n800 27.5\n",
        "k,T\n54,20\n27.5,800\n",
    ],
)
def test_a_curve_from_a_file(text, tmp_path):
    (path := tmp_path / "k.csv").write_text(text)
    assert curve({"file": path}) == curve([[20, 54], [800, 27.5]])


def test_a_faulty_first_point_is_not_taken_for_a_header(tmp_path):
    (path := tmp_path / "k.csv").write_text("T,k\nabout 20,54\n400,40\n800,27.5\n")
    with pytest.raises(InputError, match="line 2: the argument must be a finite number"):
        curve({"file": path})


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"curves": {"k": [[0, 1], [2, 1], [1, 1]]}}, "curves.k: point 3: 1 follows 2"),
        ({"curves": {"k": [[0, 1, 2]]}}, r"expected \[argument, value\]"),
        ({"curves": {"sin": [[0, 1]]}}, "reserved"),
        ({"curves": {"k": [[0, 1]]}, "parameters": {"k": 1}}, "curves.k: 'k' is already a parameter"),
        ({"curves": {"k": [[0, 1]]}, "equation": {"diffusion": "k"}}, r"write k\(...\)"),
        ({"inputs": {"q": 1}}, "steady"),
        ({"inputs": {"q": {"range": [0, 1]}}, "time": {"end": 1, "steps": 1}}, "either a `default` or a `file`"),
        ({"inputs": {"q": "x"}, "time": {"end": 1, "steps": 1}}, "'x' cannot be used"),
        ({"inputs": {"q": 1}, "time": {"end": "q", "steps": 1}}, "time.end: 'q' cannot be used"),
        ({"inputs": {"q": {"default": 2, "range": [0, 1]}}, "time": {"end": 1, "steps": 1}}, "outside its range"),
    ],
)
def test_bad_inputs_and_curves(tables, words):
    with pytest.raises(InputError, match=words):
        ale_heat.load_case(interval(**tables))


def test_a_curve_of_200_points_is_a_conductivity_in_both_models():
    """With k = 1 + u², the transform u + u³/3 is linear in x."""
    case = interval(
        60,
        parameters={"hot": {"default": 2, "range": [1, 2]}},
        curves={"k": [[u, 1 + u * u] for u in np.linspace(0, 2, 200)]},
        equation={"diffusion": "k(u)"},
        boundary={"left": {"value": 0}, "right": {"value": "hot"}},
    )
    for model in (ale_heat.FullModel(case), ale_heat.train(case, 1e-4)):
        u, x = (solution := model.solve()).values(), solution.points()[:, 0]
        assert u + u**3 / 3 == pytest.approx(x * (2 + 8 / 3), abs=1e-3)


def test_a_cam_moves_the_mesh_and_a_pattern_repeats_in_space():
    case = interval(
        40,
        parameters={"mod": 0.25, "floor": 3},
        curves={"cam": [[0, 1], [0.5, 2], [1, 1]]},
        motion={"x": "X*cam(mod(t, 1))"},
        time={"end": 2.25, "steps": 9},
        equation={"diffusion": 1, "initial": 1},
        outputs={"fins": {"integral": "domain", "weight": "where(mod(X, mod) < 0.1, floor, 0)*floor(1.5)"}},
    )
    assert ale_heat.FullModel(case).solve().outputs["fins"][-1] == pytest.approx(1.5 * 0.4 * 3)
