"""Logs and curves, as people save them."""

import contextlib
import datetime
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ale_heat
from ale_heat import InputError
from ale_heat.case.logs import NO_OPTIONS, read_columns, read_log
from ale_heat.tables.overview import overview
from ale_heat.tables.quantities import Quantity
from ale_heat.tables.times import TimeAxis
from tests.helpers import interval, run_json

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HEAT = Quantity("heat", ("heat",), "W")


def read(tmp_path, text, time_unit="s", encoding="utf-8"):
    (path := tmp_path / "log.csv").write_text(text, encoding)
    series = read_log(path, [HEAT, Quantity("air", ("air",), "°C")], TimeAxis(time_unit, 0, 100))["heat"]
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
        stamped("26/07/14 23:59:30", "26/07/15 00:00:00", "26/07/15 00:01:00"),
        stamped("26-Jul-14 23:59:30", "26-Jul-15 00:00:00", "26-Jul-15 00:01:00"),
        stamped("31.12.99 23:59:30", "01.01.00 00:00:00", "01.01.00 00:01:00"),
        stamped("20260714T235930", "20260715T000000", "20260715T000100"),
        stamped("20260714235930", "20260715000000", "20260715000100", header="timestamp"),
        stamped(1752472800, 1752472830, 1752472890),
        stamped(1752472800000, 1752472830000, 1752472890000, header="timestamp [ms]"),
        stamped(*(f"{46000.25 + each / 86400:.10f}" for each in (0, 30, 90))),
        stamped(0, 0.5, 1.5, header="Test (Min)"),
        stamped(0, 30, 90, header="Time (relative)"),
        "Year,Hour,Minute,Second,heat\n2026,10,0,0,1\n2026,10,0,30,2.5\n2026,10,1,30,4\n",
        stamped(0, 30000, 90000, header="Time (msecs)"),
        stamped(0, "3e7", "9e7", header="time_usec"),
        stamped(0, "3e10", "9e10", header="t [ns]"),
        stamped(0, 1 / 120, 0.025, header="Time (hrs.)"),
        "Year,Month,Day,Hour,Minute,Second,heat\n2026,2,28,23,59,30,1\n2026,3,1,0,0,0,2.5\n2026,3,1,0,1,0,4\n",
        "#YY MM DD hh mm ss heat\n26 2 28 23 59 30 1\n26 3 1 0 0 0 2.5\n26 3 1 0 1 0 4\n",
        "Date,Hour,Min,Sec,heat\n2026-02-28,23,59,30,1\n2026-03-01,0,0,0,2.5\n2026-03-01,0,1,0,4\n",
        "Year,DOY,Time,heat\n2025,365,23:59:30,1\n2026,1,00:00:00,2.5\n2026,1,00:01:00,4\n",
        "Date&Time,ms,heat\n2026/03/01 10:00:00,500,1\n2026/03/01 10:00:30,500,2.5\n2026/03/01 10:01:30,500,4\n",
        "time,heat [kW]\n0,0.001\n30,0.0025\n90,0.004\n",
        "time,heat_mW\n0,1000\n30,2500\n90,4000\n",
        'time,"heat, W (LGR S/N: 1, SEN S/N: 2)"\n0,1\n30,2.5\n90,4\n',
        "time,heat (left side) [W] #2\n0,1\n30,2.5\n90,4\n",
        'time,"heat\n[mW]"\n0,1000\n30,2500\n90,4000\n',
        pytest.param("".join(f"Setting {n}: heat = {n}\n" for n in range(3000)) + stamped(0, 30, 90), id="preamble"),
        'Sample: 2" disc\n"Unclosed\nheat,5\ntime,heat\n0,1\n30,2.5\n90,4\n',
        "time,heat\nElapsed,Heater power\ns,mW\n,Min\n0,1000\n30,2500\n90,4000\n",
        "time,heat\ns,W\n0,1\nRestarted\nLogger 7\ntime,heat\ns,W\n30,2.5\n90,4\n",
        "time,heat\n0,1\nheat,air,time\n2.5,20,30\n4,20,90\n",
        "time,heat\n0,1\n30,2.5\n90,4\n\nMean,2.5\nMax,4\n,7.5\nEnd of file, 3 rows, no errors\n",
        "label,time,heat\n,0,1\n,30,2.5\n,90,4\nMax,90,4\n",
        "time,air,time,heat\n5,20,0,1\n6,20,30,2.5\n7,20,90,4\n8,20,,\n",
        "Step,Time,Total Time,heat\n1,0:00:00,0:00:00,1\n1,0:00:30,0:00:30,2.5\n2,0:00:00,0:01:30,4\n",
        "Time,Date,heat\n0,2026-03-01 10:00:00,1\n30,2026-03-01 10:00:30,2.5\n0,2026-03-01 10:01:30,4\n",
        "Data_Point,Step_Time(s),Test_Time(s),heat\n1,0,0,1\n2,30,30,2.5\n3,0,90,4\n",
        "~Cycler\n~Time[h] Line heat[W]\n0 1 1\n0.00833333333333 1 2.5\n0.025 1 4\n",
        '"TOA5","site"\n"TIMESTAMP","RECORD","heat"\n"TS","RN","kW"\n"","","Min"\n"2026-06-01 00:00:00",0,0.001\n'
        '"2026-06-01 00:00:10",1,"NAN"\n"2026-06-01 00:00:30",2,0.0025\n"2026-06-01 00:01:30",3,0.004\n',
        "Time\t10:00:00\n***End_of_Header***\nY_Unit_Label\tkW\t\nX0\t0\nDelta_X\t30\nX_Columns\tNo\n"
        "***End_of_Header***\nX_Value\theat\tComment\n\t0,0010\n\t0,0025\n\tNaN\t0\n\t0,0040\n",
    ],
)
def test_every_spelling_gives_the_same(text, tmp_path):
    assert read(tmp_path, text) == (pytest.approx([0, 30, 90]), pytest.approx([1, 2.5, 4]))
    assert read(tmp_path, text, encoding="utf-16")[1] == pytest.approx([1, 2.5, 4])


def test_hours_and_minutes_in_one_number(tmp_path):
    assert read(tmp_path, "Year,DOY,Hour,heat\n2026,200,30,1\n2026,200,100,1\n2026,201,0,1\n", "h")[0] == [0, 0.5, 23.5]


def test_the_header_may_say_the_order_of_a_date(tmp_path):
    dates = "01/02/2026", "01/03/2026", "01/04/2026"
    assert read(tmp_path, stamped(*dates, header="Date (MM/DD/YYYY)"), "d")[0] == [0, 1, 2]
    assert read(tmp_path, stamped(*dates, header="Date (DD/MM/YYYY)"), "d")[0] == [0, 28, 59]


def test_numbers_within_the_run_are_never_dates(tmp_path):
    (path := tmp_path / "log.csv").write_text(stamped(1752472800, 1752472830, 1752472890))
    assert read_log(path, [HEAT], TimeAxis("s", 1752472800, 1752480000))["heat"].times[0] == 1752472800
    assert read(tmp_path, stamped(45000, 45060, 45120))[0] == [45000, 45060, 45120]
    assert read(tmp_path, stamped(45000.1, 45000.2, 45000.3, header="t [s]"))[0][0] == 45000.1


def clocked(day, *times):
    return "time,heat\n" + "".join(f"{day} {time},1\n" for time in times)


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        (clocked("2026-03-29", "01:40", "01:50", "03:00", "03:10"), 10),
        (clocked("2026-03-29", "00:40", "00:50", "02:00", "02:10"), 10),
        (clocked("2026-03-08", "00:00", "01:00", "03:00", "04:00"), 60),
        (clocked("2026-10-25", "02:40", "02:50", "02:00", "02:10"), 10),
        (clocked("2026-11-01", "00:00", "01:00", "01:00", "02:00"), 60),
        (clocked("2026-10-04", "01:58", "01:59", "03:00", "03:01"), 1),
    ],
    ids=["Europe", "Britain", "America, hourly", "autumn", "autumn, hourly", "Australia"],
)
def test_a_clock_change_is_taken_out_with_a_warning(text, minutes, tmp_path):
    with pytest.warns(UserWarning, match="line 4: the clock goes .* by an hour"):
        assert read(tmp_path, text, "min")[0] == [0, minutes, 2 * minutes, 3 * minutes]


@pytest.mark.parametrize(
    "text",
    [
        clocked("2026-03-22", "01:40", "01:50", "03:00", "03:10"),
        clocked("2026-03-29", "13:40", "13:50", "15:00", "15:10"),
        clocked("2026-03-29", "01:40", "01:50", "03:00", "03:10").replace("time", "time (UTC+01:00)"),
    ],
    ids=["another night", "by day", "a fixed zone"],
)
def test_any_other_hour_is_real(text, tmp_path):
    assert read(tmp_path, text, "min")[0] == [0, 10, 80, 90]


def typical_hours():
    """Each month is from another year, and February from one that has a 29th."""
    for hour in range(8760):
        moment = datetime.datetime(2001, 1, 1) + datetime.timedelta(hours=hour)
        yield moment.replace(year=2020 - 4 * (moment.month * 7 % 5) + (moment.month > 2)), hour % 50


TYPICAL_YEARS = {
    "EPW": lambda: (
        "LOCATION,Town,-,-,-,-,45,8,1,250\n"
        + "COMMENTS 1,\n" * 6
        + "DATA PERIODS,1,1,Data,Sunday,1/1,12/31\n"
        + "".join(
            f"{t.year},{t.month},{t.day},{t.hour + 1},60,?9?9,{99.9 if x == 7 else x},1,50\n"
            for t, x in typical_hours()
        )
    ),
    "TMY3": lambda: (
        '7,"TOWN",NC,-5.0,36.1,-79.9,273\nDate (MM/DD/YYYY),Time (HH:MM),Dry-bulb (C),Dry-bulb source\n'
        + "".join(f"{t:%m/%d/%Y},{t.hour + 1:02}:00,{-9900 if x == 7 else x},A\n" for t, x in typical_hours())
    ),
    "PVGIS": lambda: (
        "Latitude: 45\nmonth,year\n1,2012\n2,2004\ntime(UTC),T2m,G(h)\n"
        + "".join(f"{t:%Y%m%d:%H%M},{'' if x == 7 else x},0\n" for t, x in typical_hours())
        + "\nT2m: air temperature (degree Celsius)\nG(h): irradiance (W/m2)\n\nPVGIS\n"
    ),
}


@pytest.mark.parametrize("name", TYPICAL_YEARS)
def test_a_typical_year(name, tmp_path):
    (path := tmp_path / "weather").write_text(TYPICAL_YEARS[name]())
    air = read_log(path, [Quantity("air", ("dry_bulb_temperature", "Dry-bulb", "T2m"), "K")], TimeAxis("h"))["air"]
    hours = np.flatnonzero(np.arange(8760) % 50 != 7)
    assert (air.times.tolist(), air.values) == (hours.tolist(), pytest.approx(hours % 50 + 273.15))
    assert (overview(path, (), ()).format, overview(path, (), ()).span) == (name, (0, 8759 * 3600))


def test_codes_for_no_value_and_values_far_outside(tmp_path):
    (path := tmp_path / "log.csv").write_text("clock,heat\n0,1\n1,-9999.0\n2,OL\n3,12\n")

    def case(**keys):
        heat = {"file": path, "range": [0, 10], "time_column": "clock"} | keys
        return ale_heat.load_case(interval(inputs={"heat": heat}, time={"end": 3, "steps": 3}))

    assert case(missing=[-9999, "ol"]).inputs["heat"].table.values.tolist() == [1, 12]
    with pytest.warns(UserWarning, match=r"log.csv: line 3: heat is -9999, far outside its range \[0, 10\]"):
        case(missing="OL")
    with pytest.raises(InputError, match="the time column: unknown column 'clok'"):
        case(time_column="clok")


def test_solve_reads_the_cases_own_log_with_its_options(tmp_path):
    (tmp_path / "log.csv").write_text("X,heat\n06:00:00,0\n06:00:01,-9999\n06:00:04,8\n")
    tables = "mesh = {bounds = [[0, 1]], cells = 2}\nequation.diffusion = 1\ntime = {end = 3, steps = 3}\n"
    (case := tmp_path / "case.toml").write_text(tables + "inputs.heat.file = 'log.csv'")
    found = run_json("solve", case, "--missing", -9999, "--time-column", "X", "--origin", "06:00:01")
    assert found["inputs"]["heat"] == [2, 4, 6, 8]


@pytest.mark.parametrize(("last", "count"), [("max,3", 3), ("\nmax,3", 2), ("Mean,2\nMax,3", 2)])
def test_a_load_case_may_be_named_max(last, count, tmp_path):
    (tmp_path / "rows.csv").write_text(f"case,heat\nmin,1\nusual,2\n{last}")
    assert len(read_columns(tmp_path / "rows.csv", [HEAT], ["heat"], NO_OPTIONS)[1]) == count


@pytest.mark.parametrize(
    ("last", "rows"), [("\n19,19,9", 20), ("19,19,9", 20), ("\n190,190,90", 20), ("19,0,9", 21), ("\n20,19,9", 21)]
)
def test_a_last_row_of_maxima_or_sums_is_no_data(last, rows, tmp_path):
    text = "time,air,heat\n" + "".join(f"{n},{7 * n % 20},{3 * n % 10}\n" for n in range(20))
    assert len(read(tmp_path, text + last)[0]) == rows


@pytest.mark.parametrize(("old", "new"), [('<row r="3"', '<row r="999"'), ('<row r="4"', '<row r="99999999999"')])
def test_a_workbook_whose_rows_are_out_of_order(old, new, tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "heat"], [0, 1], [1, 2], [2, 3]):
        book.active.append(row)
    book.save(tmp_path / "good.xlsx")
    with zipfile.ZipFile(tmp_path / "good.xlsx") as good, zipfile.ZipFile(tmp_path / "bad.xlsx", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, good.read(name).replace(old.encode(), new.encode()))
    with pytest.raises(InputError, match=r"damaged: row .* follows row"):
        read_log(tmp_path / "bad.xlsx", [HEAT], TimeAxis())


@pytest.mark.parametrize("name", ["log.csv", "log.dat", "log.txt"])
def test_info_says_what_was_understood(name, tmp_path):
    text = (
        "Rig 3\ntime,air [°F],state\n2026-07-14 06:00,32,on\n2026-07-14 06:10,OL,on\n2026-07-14 06:30,50,off\nThe end\n"
    )
    (path := tmp_path / name).write_text(text, "cp1252")
    found = run_json("info", path)
    assert (found["kind"], found["time_column"], found["span"]) == ("log", "time", [0, 1800])
    assert found["columns"] == {"air": {"unit": "°F", "count": 2, "low": 32, "high": 50, "mean": 41, "unread": [4]}}
    assert [(each["first"], each["reason"]) for each in found["skipped"]] == [(1, "preamble"), (6, "footer")]


@given(st.text('0123456789:-/., \n;"#timeha[]Z', max_size=80))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=UserWarning):
        times, values = read(tmp_path_factory.getbasetemp(), f"time,heat\n{text}")
        assert np.isfinite(values).all() and (np.diff(times) >= 0).all()


def test_clock_times_come_in_the_cases_unit(tmp_path):
    assert read(tmp_path, stamped("08:00", "08:30", "10:00"), "h")[0] == [0, 0.5, 2]


def test_a_workbook_with_dates(tmp_path):
    book, start = openpyxl.Workbook(), datetime.datetime(2026, 12, 20, 23, 59, 30)
    book.active.append(["time", "heat"])
    for seconds, value in ((0, 1), (30, 2.5), (90, 1.234)):
        book.active.append([start + datetime.timedelta(seconds=seconds), value])
    book.save(tmp_path / "log.xlsx")
    series = read_log(tmp_path / "log.xlsx", [HEAT], TimeAxis())["heat"]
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
        ("time,heat\n14:00:00,OL\n14:10:00,8\n", "line 2: heat must be a finite number, not 'OL'.*--missing"),
        ("time [m],heat\n0,1\n", "'m', which is no known unit of time"),
        ("Date,Time,heat\n2026-07-14,1430,1\n2026-07-14,1500,1\n2026-07-14,1530,1\n", "times of day such as 1430"),
        ("time [ticks],heat\n0,1\n", "no known unit of time"),
        ("time,heat\n0,1\n9,1\ntime,heat\n0,2\n", "line 5: the time runs backwards.*restarted"),
        ("time,heat\ns,W\n0,1\ntime,heat\ns,kW\n5,2\n", "lines 1 and 4 .* units may differ"),
        ("date,shift,heat\n" + "2026-03-01,1,1\n" * 3, "line 2 .* no time of day"),
        (stamped("2026-02-28", "2026-02-30", "2026-03-01"), "line 3: '2026-02-30' is not a time"),
        (stamped("13/01/2026", "01/14/2026", "01/15/2026"), "line 3: the dates fit no one order"),
    ],
)
def test_what_is_refused(text, words, tmp_path):
    with pytest.raises(InputError, match=f"log.csv: .*{words}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,heat [W m-2]\n0,1\n", "it is in W m-2"),
        ("time,heat [V]\n0,1\n", "heat: it is in V, and the case has it in W, which measures something else"),
        ("time,heat\ns,widgets\n0,1\n", "heat: its unit 'widgets' is not known"),
        ("time,heat,flow\n5,2,3\n\ntime,heat,level\n0,1,2\n", "lines 1 to 2 are a table with other columns"),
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
