import random
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from cstr_jax.host import cgroups
from cstr_jax.identification.reading import read_recording, sizes

ROWS = [(0, 1.5, 20.25), (10, 2.5, 21.5), (20, 2.5, 22.75), (30, 3.5, 23.5)]
START = datetime(2024, 3, 15, 12, 59, 50)


def text(head, line, stamp="%Y-%m-%d %H:%M:%S", comma=False, rows=ROWS):
    def number(x):
        return str(x).replace(".", "," if comma else ".")

    return head + "".join(
        line.format(t=t, d=(START + timedelta(seconds=t)).strftime(stamp), u=number(u), y=number(y))
        for t, u, y in rows
    )


FORMS = {
    "plain": text("t,u,y\n", "{t},{u},{y}\n"),
    "semicolons": text("Zeit;u;y\r\n", "{t};{u};{y}\r\n", comma=True),
    "tabs": text("Time\tu\ty\r", "{d}\t{u}\t{y}\r", "%d.%m.%Y %H:%M:%S"),
    "spaces": text("# Time (s)  u  y\n", " {t}  {u} {y}\n", comma=True),
    "spaced dates": text("Date Time u y\n", "{d} {u} {y}\n"),
    "quoted commas": text("t,u,y\n", '{t},"{u}","{y}"\n', comma=True),
    "preamble": text("Trend\nPeriod,10\nPens,2\n\nt,u,y\ns,%,K\n", "{t},{u},{y}\n") + "Total,9,9\n",
    "units": text("Time [ms],u (%),y [K]\n", "{t}000,{u} %,{y}K\n"),
    "epoch": text("timestamp,u,y\n", "17000000{t:02},{u},{y}\n"),
    "twelve hours": text("When,u,y\n", "{d},{u},{y}\n", "%m/%d/%Y %I:%M:%S %p"),
    "month names": text("When,u,y\n", "{d},{u},{y}\n", "%d-%b-%y %H:%M:%S"),
    "time for each": text("Time,u,Time,y\n", "{d},{u},{d},{y}\n"),
    "heading in one cell": text('"time u   y"\r\n', "{t}\t{u}\t{y}\r\n"),
    "heading with commas": text("t,u,y\n", "{t};{u};{y}\n"),
    "lines in quotes": text('"t,""u"",y"\n', '"{t},{u},{y}"\n'),
    "cut short": text("t,u,y\n", "{t},{u},{y}\n") + "40,3",
    "DeltaV": text("Time,u,Status,y,Status\n", "{d},{u},Good,{y},Good\n", rows=ROWS[::-1]),
    "Rockwell": text(
        'Controller Name:,PLC\nStart Time:,3/15/2024,12:59:50\nHeader:,Date,Time,"u","y"\n',
        "Data,{d};250,{u},{y}\n",
        "%m/%d/%Y,%H:%M:%S",
    ),
    "WinCC": text(
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n',
        '"u";"{d}";{u};1;45366541550,9\n"y";"{d}";{y};1;45366541550,9\n',
        "%d.%m.%Y %H:%M:%S",
        comma=True,
    )
    + '"$RT_OFF$";"15.03.2024 13:01:00";0;2;45366541550,9\n',
    "Home Assistant": text("entity_id,state,last_changed\n", "u,{u},{d}.000Z\n", "%Y-%m-%dT%X")
    + text("", "y,{y},{d}.000Z\n", "%Y-%m-%dT%X"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, u="u", y="y", **options):
        path = tmp_path / "trend.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, u, y, **options)

    return read


def assert_rows(data, rows=ROWS):
    np.testing.assert_array_equal(np.c_[data.t, data.u, data.y], rows)


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    page = book.create_sheet("Log")
    page.append(["Time", "Val", "TagIndex"])
    for t, u, y in ROWS:
        page.append([START + timedelta(seconds=t), u, 1])
        page.append([START + timedelta(seconds=t), y, 177])
    book.save(path)
    return path.read_bytes()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(read, form):
    assert_rows(read(FORMS[form]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1251"])
def test_encodings(read, encoding):
    assert_rows(read(text("t,u,Темп\n", "{t},{u},{y}\n").encode(encoding), y="Темп"))


def test_no_header_and_no_time(read):
    assert_rows(read(text("", "  {u}\t {y}\t\n"), 0, "1", sample_time=10))


def test_long_workbook_on_a_later_sheet(read, tmp_path):
    content = workbook(tmp_path / "log.xlsx")
    assert_rows(read(content, 1, 177))
    with pytest.raises(ValueError, match="'Log'.*sheet="):
        read(content, 1, 177, sheet="Data")


def test_gaps_words_and_quality(read):
    data = read("t,u,y,Quality\n0,,1,G\n1,5,Bad Input,G\n2,Scan Off,-9999,B\n2,6,3,G\n3,,4,G\n")
    assert_rows(data, [(1, 5, np.nan), (2, 5, np.nan), (2, 6, 3), (3, 6, 4)])
    for word in ("Bad Input", "Scan Off", "Quality", "first 1 rows", "Held", "share their time"):
        assert word in " ".join(data.notes)


def test_tags_reported_on_change(read):
    data = read("Tag,Time,Value,Validity\nu,0,1,1\ny,1,7,1\nu,2,0,0\ny,3,8,1\nu,4,2,1\n")
    assert_rows(data, [(0, 1, np.nan), (1, 1, 7), (2, 1, np.nan), (3, 1, 8), (4, 2, np.nan)])


@pytest.mark.parametrize("level, lost", [(50, 1), (0.1, 0)])
def test_only_a_zero_out_of_reach_is_a_lost_reading(read, level, lost):
    rows = [(i, 1, 0 if i == 9 else level + i % 3 / 10) for i in range(30)]
    assert np.isnan(read(text("t,u,y\n", "{t},{u},{y}\n", rows=rows)).y).sum() == lost


def stamped(*stamps):
    return "Time,u,y\n" + "".join(f"{stamp},1,2\n" for stamp in stamps)


AUTUMN = stamped(*(f"2024-10-27 {c}" for c in ("01:40", "02:00", "02:40", "02:00", "03:00")))
SPRING = stamped(*(f"2024-03-31 {c}" for c in ("01:58", "01:59", "03:00", "03:01")))


@pytest.mark.parametrize(
    "content, option, value, span",
    [
        (stamped("01/02/2024 10:00", "02/02/2024 10:00"), "day_first", True, 86400),
        (stamped("01/02/2024 10:00", "02/02/2024 10:00"), "day_first", False, 31 * 86400),
        (AUTUMN, "timezone", "Europe/Berlin", 8400),
        (SPRING, "timezone", "Europe/Berlin", 180),
        (SPRING, "timezone", "UTC", 3780),
        ("t;u;y\n0;1;2\n1,500;1;2\n", "decimal", ",", 1.5),
        ("t;u;y\n0;1;2\n1,500;1;2\n", "decimal", ".", 1500),
        ("Ts,u,y\n4,1,2\n4,1,2\n", "sample_time", 4, 4),
        ("k,u,y\n0,1,2\n3,1,2\n", "time", "k", 3),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, option, value, span):
    with pytest.raises(ValueError, match=f"{option}="):
        read(content)
    assert read(content, **{option: value}).t[-1] == span


@pytest.mark.parametrize(
    "stamps",
    [
        ("10-01-2015 23:59", "10-02-2015 00:00"),
        ("01-10-2015 23:59", "02-10-2015 00:00"),
        ("15-10-01 23:59", "15-10-02 00:00"),
        ("23:59:00", "00:00:00"),
        ("2024-10-27T02:59:00+02:00", "2024-10-27T02:00:00+01:00"),
    ],
)
def test_a_minute_across_midnight_or_a_change_of_clocks(read, stamps):
    assert list(read(stamped(*stamps)).t) == [0, 60]


@pytest.mark.parametrize(
    "content, message",
    [
        ("t,u,level\n0,1,2\n1,1,2\n", "no column 'y'.*'t', 'u', 'level'"),
        ("Tag,Time,Value\nu,0,1\nlevel,0,2\n", "no tag 'y'.*'u', 'level'"),
        ("t,u,y,y\n0,1,2,3\n1,1,2,3\n", r"\[2, 3\] are all named"),
        ("t,u,y\n0,1,2\n1,1,5,2\n2,1,2\n", "Line 3 has 4 cells"),
        ('t,u,y\n0,1,"2\n1,1,2\n2,1,2\n', "quot"),
        ("t,u,y\n0,1,2 bar\n1,1,2 psi\n", "mixes the units"),
        (stamped(*range(30), *range(30)), "starts again"),
        ("", "no rows"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("limit", ["bytes", "rows", "cells", "columns"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setitem(sizes.MOST, limit, 2)
    with pytest.raises(ValueError, match="more than 2 "):
        read(FORMS["plain"])


def test_a_workbook_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setitem(sizes.MOST, "bytes unpacked", 10_000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 100_000)
    with pytest.raises(ValueError, match="bytes unpacked"):
        read_recording(tmp_path / "big.xlsx", 0, 1)


@pytest.mark.parametrize("count", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_damaged_file_is_read_or_gets_a_message_of_ours(read, tmp_path, count):
    rng = random.Random(count)
    seeds = [form.encode() for form in (*FORMS.values(), AUTUMN)] + [workbook(tmp_path / "a.xlsx")]
    scraps = [
        b"",
        b"1e308",
        b"9" * 30,
        b"\xff",
        "²".encode(),
        *(bytes([c]) for c in b'\0\n",;:. -#09'),
    ]
    accepted = 0
    for _ in range(count):
        content = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.choice([0, 0, 1, 3, 30])] = rng.choice(scraps)
        options = rng.choice([{}, {}, {"sample_time": 1}, {"timezone": "Europe/Berlin"}])
        try:
            data = read(content, *rng.choice([("u", "y"), ("u", "y"), (1, 2)]), **options)
        except ValueError as error:
            frames = error.__context__.__traceback__
            while frames.tb_next:
                frames = frames.tb_next
            code = frames.tb_frame.f_code
            assert "identification" in code.co_filename, (content, error)
            assert str(error).endswith("."), (content, error)
        else:
            accepted += 1
            assert np.isfinite(data.u).all() and (np.diff(data.t) >= 0).all()
    assert count / 10 < accepted < count


def test_disturbances_and_valid_ranges(read):
    content = "t,u,Outside (C),y\n0,1,5,20\n1,1,850,-127\n2,2,,21\n3,2,6,22\n"
    data = read(content, disturbances="outside", valid={"outside": (None, 50), "y": (-20, 60)})
    assert_rows(data, [(0, 1, 20), (1, 1, np.nan), (2, 2, 21), (3, 2, 22)])
    assert data.disturbances[:, 0].tolist() == [5, 5, 5, 6]
    assert "'Outside (C)': 1 readings are outside" in " ".join(data.notes)
    with pytest.raises(ValueError, match="none of the signals"):
        read(content, valid={"outside": (0, 50)})
    with pytest.raises(ValueError, match="one role"):
        read(content, disturbances=["u"])


THERMOSTATS = "entity_id,state,last_changed,current_temperature,hvac_action\n" + "".join(
    f"{tag},{state},2025-01-05T10:0{k}:00Z{rest.format(20 + k, ['idle', 'heating'][k % 2])}\n"
    for tag, state, rest in (("climate.a", "off", ",{},{}"), ("sensor.power", 5, ""))
    for k in range(3)
)


@pytest.mark.parametrize("y", ["current_temperature", "climate.a.current_temperature"])
def test_attributes_of_a_long_file(read, y):
    data = read(THERMOSTATS, ["sensor.power", "hvac_action"], y)
    assert_rows(data, [(0, 5, 0, 20), (60, 5, 1, 21), (120, 5, 0, 22)])
    assert data.y_names == ("climate.a.current_temperature",)


def test_an_attribute_is_pointed_out_and_never_mixed_between_tags(read):
    notes = read(THERMOSTATS, "sensor.power", "climate.a").notes
    assert "also has 'climate.a.current_temperature'" in " ".join(notes)
    two = THERMOSTATS + "climate.b,off,2025-01-05T10:01:00Z,7,idle\n"
    for u in ("sensor.power", "hvac_action"):
        with pytest.raises(ValueError, match="name one of 'climate.a.*'climate.b"):
            read(two, u, "current_temperature")


def test_a_long_file_with_several_columns_of_values(read):
    content = text("t,room,heat,air\n", "{t},hall,{u},0\n{t},attic,0,{y}\n")
    assert_rows(read(content, "hall.heat", "attic.air"))


def test_a_wide_file_may_have_columns_called_name_and_value(read):
    assert_rows(read(text("t,Name,u,Value\n", "{t},test,{u},{y}\n"), y="Value"))


def edited_workbook(path, edit):
    book = openpyxl.Workbook()
    for row in [("t", "u", "y", "spare"), *ROWS]:
        book.active.append(row)
    edit(book.active)
    book.save(path)
    return path.read_bytes()


@pytest.mark.parametrize("column", [1, 2, 3, 4])
def test_formulas_without_values_are_named_where_they_matter(read, tmp_path, column):
    content = edited_workbook(tmp_path / "a.xlsx", lambda page: page.cell(3, column, "=A2+5"))
    if column == 4:
        assert_rows(read(content))
    else:
        with pytest.raises(ValueError, match=r"formulas with no stored value, such as '=A2\+5'"):
            read(content)


def test_empty_rows_at_the_end_do_not_count(read, tmp_path, monkeypatch):
    def formatted(page):
        page.row_dimensions[2000].height = 12.8
        page.cell(1000, 50).number_format = "0.0"

    monkeypatch.setitem(sizes.MOST, "rows", 10)
    assert_rows(read(edited_workbook(tmp_path / "a.xlsx", formatted)))
    assert_rows(read(FORMS["plain"] + ",,\n" * 20))


def test_an_encoding_that_cannot_apply_is_refused(read, tmp_path):
    for content in (workbook(tmp_path / "a.xlsx"), FORMS["plain"].encode("utf-8-sig")):
        with pytest.raises(ValueError, match="leave out encoding="):
            read(content, encoding="cp1252")


def test_a_lack_of_memory_is_explained(read, tmp_path, monkeypatch):
    content = workbook(tmp_path / "a.xlsx")
    monkeypatch.setattr(openpyxl, "load_workbook", lambda *_, **__: np.empty(2**60, "u1"))
    with pytest.raises(MemoryError, match="trend.csv: there is not enough memory to read it; exp"):
        read(content)
    monkeypatch.setattr(cgroups, "memory_left", lambda: 5e6)
    with pytest.raises(MemoryError, match="rows would need .* container's .* export fewer tags"):
        read("t,u,y\n" + "0,1,2\n" * 50_000)
