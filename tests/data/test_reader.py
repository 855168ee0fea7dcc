"""Each way of saving a log gives the clean file's values, or an error that names the option."""

import gzip
import json
import os
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from qspec.data import limits, text
from qspec.data.log import read_log
from qspec.data.options import Options, Wanted
from qspec.diagnostics import SpecError

START = datetime(2024, 3, 12, 23, 59, 58, tzinfo=UTC)
OFFSETS = [0, 0.125, 1.5, 2.25, 43203.001, 90000.75]
MILLISECONDS = [12.5, 1234.25, 7.125, 8, 0, 310.1]
MOMENTS = [START + timedelta(seconds=offset) for offset in OFFSETS]


def iso(moment):
    return moment.strftime("%Y-%m-%d %H:%M:%S.%f")


def table(time=iso, duration="{:g}".format, separator=",", header="time,path,duration_ms"):
    rows = [(time(t), "/café", duration(d)) for t, d in zip(MOMENTS, MILLISECONDS, strict=True)]
    return "".join(separator.join(row) + "\n" for row in [header.split(","), *rows])


def records(shape=lambda t, d: {"ts": t.isoformat(), "duration_ms": d}):
    return "".join(
        json.dumps(shape(*row)) + "\n" for row in zip(MOMENTS, MILLISECONDS, strict=True)
    )


def formatted(form):
    return table(lambda t: t.strftime(form), separator="\t")


def epoch(per_second):
    return lambda t: str(round(t.timestamp() * 1000) * per_second // 1000)


def with_commas(number):
    return f"{number:,.3f}".translate(str.maketrans(",.", ".,"))


def inserted(content, line, at=3):
    lines = content.splitlines(keepends=True)
    return "".join([*lines[:at], line, *lines[at:]])


@pytest.fixture
def read(tmp_path):
    def read(content, time=None, duration=None, unit=None, time_unit=None, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        clock = None if time is False else Wanted(time, time_unit)
        return read_log(path, clock, [Wanted(duration, unit)], Options(**options))

    return read


def error_of(read, *arguments, **options):
    with pytest.raises(SpecError) as caught:
        read(*arguments, **options)
    return str(caught.value)


def assert_clean(log):
    assert log.times.tolist() == [round(offset * 1e9) for offset in OFFSETS]
    assert log.durations[0].tolist() == pytest.approx([d / 1000 for d in MILLISECONDS], rel=1e-15)


CLEAN = table()
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(CLEAN[:70].encode()) + gzip.compress(CLEAN[70:].encode()),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": table(separator="\t"),
    "bars": table(separator="|"),
    "spaces after commas": table(separator=", "),
    "all quoted": "".join(f'"{line}"\n' for line in table(separator='","').splitlines()),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator on rows": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "separator inside quotes": CLEAN.replace("/café", '"a, ""b"""'),
    "line end inside quotes": CLEAN.replace("/café", '"a\nb"'),
    "quote inside a cell": CLEAN.replace("/café", '5" disk'),
    "decimal comma": table(duration=lambda d: f"{d:g}".replace(".", ","), separator=";"),
    "thousands points": table(duration=with_commas, separator=";"),
    "thousands commas": table(duration='"{:,.3f}"'.format),
    "exponents": table(duration="{:e}".format),
    "units in cells": table(duration="{:g} ms".format, header="time,path,duration"),
    "mixed units": table(duration=lambda d: f"{d / 1000}s" if d > 99 else f"{d * 1000}µs"),
    "clock durations": table(duration=lambda d: f"00:00:{d / 1000:010.7f}"),
    "title": "Requests, March 2024\n\n" + CLEAN,
    "padded title": "Requests,,\nExported,2024-04-01,\nRows,,6\n,,\n" + CLEAN,
    "comments above": "# Exported: 2024-04-01\n# by ops\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "sep line": "sep=;\n" + table(separator=";"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "group names": "Request,,Cost\n" + CLEAN,
    "row of units": inserted(table(header="time,path,duration"), "-,,ms\n", 1),
    "empty rows": "\n\n" + inserted(CLEAN, "\n  \n,,\n") + ",,\n\n",
    "rows that start like comments": "id,"
    + HEADER
    + "".join(f"#{i},{r}" for i, r in enumerate(ROWS)),
    "capitals": table(header=" TIME ,Path,Duration (MS)"),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "unsorted": HEADER + "".join(ROWS[i] for i in (3, 0, 5, 1, 4, 2)),
    "zulu": formatted("%Y-%m-%dT%H:%M:%S.%fZ"),
    "changing offsets": table(
        lambda t: t.astimezone(timezone(timedelta(minutes=30 * t.second - 900))).isoformat()
    ),
    "named zones": table(
        lambda t: f"{iso(t + timedelta(hours=1))} CET" if t.second else iso(t) + "Z"
    ),
    "comma before the fraction": formatted("%Y-%m-%d %H:%M:%S,%f"),
    "day first": formatted("%d/%m/%Y %H:%M:%S.%f"),
    "month first": formatted("%m/%d/%Y %I:%M:%S.%f %p"),
    "dotted": formatted("%d.%m.%y %H:%M:%S.%f"),
    "web server": formatted("[%d/%b/%Y:%H:%M:%S.%f +0100]"),
    "month names": formatted("%a, %B %d, %Y @ %H:%M:%S.%f GMT"),
    "compact": formatted("%Y%m%dT%H%M%S.%fZ"),
    "date and time apart": table(lambda t: iso(t).replace(" ", ","), header="date,time,p,dur_ms"),
    "epoch s": table(lambda t: f"{t.timestamp():.3f}"),
    "epoch s with commas": table(lambda t: f"{t.timestamp():.3f}".replace(".", ","), separator=";"),
    "epoch ms": table(epoch(10**3)),
    "epoch us": table(epoch(10**6)),
    "epoch ns": table(epoch(10**9)),
    "offsets in ms": table(
        lambda t: str((t - START) // timedelta(milliseconds=1)), header="t_ms,p,dur_ms"
    ),
    "json lines": records(),
    "json, nested": records(lambda t, d: {"@timestamp": iso(t), "http": {"durationMs": d}}),
    "json, as text": records(lambda t, d: {"ts": epoch(10**9)(t), "duration": f"{d}ms"}),
    "json, epoch ns": records(lambda t, d: {"ts": int(epoch(10**9)(t)), "took_ms": d}),
    "json with empty lines": inserted(records(), "\n \n").encode("utf-16"),
}


@pytest.mark.parametrize("name", SAME)
def test_a_form_reads_as_the_clean_file(read, name):
    log = read(SAME[name])
    assert_clean(log)
    assert log.warnings == ()


@pytest.mark.parametrize("size", [229, 256])
@pytest.mark.parametrize("name", ["crlf", "utf-16", "line end inside quotes", "json lines"])
def test_blocks_may_end_anywhere(read, monkeypatch, name, size):
    content = SAME[name]
    for shift in range(0, 40, 3):
        monkeypatch.setattr(text, "BLOCK_BYTES", size - shift)
        assert_clean(read(content, time="ts" if "json" in name else "time", duration="duration_ms"))


def test_columns_by_name_in_any_case_or_by_number(read):
    assert_clean(read(table(header="When,Path,Work"), "WHEN", "work", "ms"))
    assert_clean(read(table(header="When,Path,Work (ms)"), "1", "work"))
    assert_clean(read("".join(ROWS), "1", "3", "ms"))
    assert_clean(
        read(
            table(header="Время,Путь,Работа").replace("é", "e").encode("cp1251"),
            "время",
            "работа",
            "ms",
            encoding="cp1251",
        )
    )


def test_one_column_with_decimal_commas(read):
    assert read("ms\n12,5\n7\n0,25\n", time=False).durations[0].tolist() == [0.0125, 0.007, 0.00025]


TWO_DAYS = "time,duration_ms\n01/02/2024 23:00:00,1\n02/02/2024 01:00:00,2\n"


@pytest.mark.parametrize(
    ("content", "named", "options", "times", "durations"),
    [
        (TWO_DAYS, "--dates day-first", {"dates": "day-first"}, [0, 7200], [1, 2]),
        (TWO_DAYS, "--dates month-first", {"dates": "month-first"}, [0, 30 * 86400 + 7200], [1, 2]),
        (
            "t_s;dur_ms\n0;1,250\n1;2,500\n",
            "--decimal comma",
            {"decimal": "comma"},
            [0, 1],
            [1.25, 2.5],
        ),
        (
            "t_s;dur_ms\n0;1.250\n1;950\n",
            "--decimal comma",
            {"decimal": "comma"},
            [0, 1],
            [1250, 950],
        ),
        (
            't_s,dur_ms\n0,"1,250"\n1,9\n',
            "--decimal point",
            {"decimal": "point"},
            [0, 1],
            [1250, 9],
        ),
        ("time,dur_ms\n100,1\n350,2\n", "--time-unit ms", {"time_unit": "ms"}, [0, 0.25], [1, 2]),
        ("t_s,duration\n0,1\n1,2\n", "--unit ms", {"unit": "ms"}, [0, 1], [1, 2]),
        (
            "t_s,db_ms,web_ms\n0,1,3\n1,2,4\n",
            "--duration db_ms",
            {"duration": "db_ms"},
            [0, 1],
            [1, 2],
        ),
        ("t_s dur_ms\n0 1\n1 2\n", "--separator space", {"separator": "space"}, [0, 1], [1, 2]),
        ("t_s,dur_ms\n0,1\n1,n/a\n2,2\n", "--bad-rows skip", {"bad_rows": "skip"}, [0, 2], [1, 2]),
        (
            "time,dur_ms\n2024-01-01T10:00:00Z,1\n2024-01-01 11:00:05,2\n",
            "--zone Europe/Berlin",
            {"zone": "Europe/Berlin"},
            [0, 5],
            [1, 2],
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(
    read, content, named, options, times, durations
):
    assert named in error_of(read, content)
    log = read(content, **options)
    assert (log.times / 1e9).tolist() == times
    assert (log.durations[0] * 1000).tolist() == pytest.approx(durations)


def test_a_date_that_both_orders_allow_does_not_matter_within_one_day(read):
    assert read("time,dur_ms\n01/02/2024 10:00,1\n01/02/2024 10:01,1\n").times.tolist() == [0, 6e10]


def test_a_row_far_down_settles_the_order_of_dates(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 2000)
    days = [datetime(2024, 1, 1) + timedelta(hours=i) for i in range(400)]
    log = read("time,dur_ms\n" + "".join(f"{day:%m/%d/%Y %H:%M},1\n" for day in days))
    assert set(np.diff(log.times)) == {3600 * 10**9}


@pytest.mark.parametrize("change", [datetime(2024, 3, 31, 1), datetime(2024, 10, 27, 1)])
@pytest.mark.parametrize("order", [1, -1])
def test_a_change_of_the_clocks(read, change, order):
    moments = [change.replace(tzinfo=UTC) + timedelta(seconds=7 + 30 * i) for i in range(-200, 200)]
    local = [iso(moment.astimezone(ZoneInfo("Europe/Berlin"))) for moment in moments]
    content = "time,dur_ms\n" + "".join([f"{t},{i}\n" for i, t in enumerate(local)][::order])
    assert "--zone" in error_of(read, content)
    log = read(content, zone="Europe/Berlin")
    assert set(np.diff(log.times)) == {30 * 10**9}
    assert (log.durations[0] * 1000).round().tolist() == list(range(400))


def test_a_doubled_hour_that_the_order_cannot_settle_gets_a_warning(read):
    log = read("time,dur_ms\n2024-10-27 01:00,1\n2024-10-27 02:30,1\n", zone="Europe/Berlin")
    assert log.times[1] == 5400e9 and "came twice" in log.warnings[0].message


def test_times_with_fractions_follow_durations_in_seconds(read):
    log = read("arrival,duration\n0.5,1\n0.75,2\n", unit="s")
    assert log.times[1] == 0.25e9 and "--time-unit s" in log.warnings[0].hint


def test_times_of_day_must_keep_to_one_day(read):
    assert read("time,dur_ms\n9:59:59.5,1\n10:00:01,1\n").times.tolist() == [0, 1.5e9]
    content = "time,dur_ms\n23:59:58,1\n23:59:59,1\n00:00:01,1\n00:00:02,1\n"
    assert "log.csv:4:1: error: the times have no date" in error_of(read, content)


def test_equal_times_keep_the_order_in_which_they_came(read):
    rows = ["0,1\n", "5,2\n", "5,3\n", "9,4\n"]
    for content in ("".join(rows), "".join(rows[::-1])):
        assert read("t_s,dur_s\n" + content).durations[0].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("2024-03-13 00:00:00,/a,", "this row has no `duration_ms`"),
        (",/a,5", "this row has no `time`"),
        (",/a,", "this row has no `time`"),
        ("2024-03-13 00:00:00,/a,NaN", "`NaN` in `duration_ms` is not a number"),
        ("2024-03-13 00:00:00,/a,inf", "`inf` in `duration_ms` is not a number"),
        ("2024-03-13 00:00:00,/a,1e999", "`1e999` in `duration_ms` is not a number"),
        ("2024-03-13 00:00:00,/a,-1", "`-1` in `duration_ms` is negative"),
        ("2024-03-13 00:00:00,/a,5 kg", "`5 kg` in `duration_ms` is not a number"),
        ("2024-02-30 00:00:00,/a,5", "is not a date and time"),
        ("9999-12-31 23:59:59,/a,5", "is not a date and time"),
        ("2024-03-13 00:00:00,/a,b,5", "this row has 4 cells, but the header has 3"),
        ("2024-03-13 00:00:00,5", "this row has 2 cells, but the header has 3"),
    ],
)
def test_no_row_is_dropped_silently(read, row, complaint):
    content = inserted(CLEAN, row + "\n")
    message = error_of(read, content)
    assert "log.csv:4:" in message and complaint in message and row in message
    log = read(content, bad_rows="skip")
    assert_clean(log)
    (skipped,) = log.warnings
    assert "skipped 1 of the 7 rows" in skipped.message and "line 4" in skipped.hint


@pytest.mark.parametrize("line", ['{"ts": "x', "[1]", '{"ts": 1}', '{"duration_ms": {"a": 1}}'])
def test_no_json_line_is_dropped_silently(read, line):
    content = inserted(records(), line + "\n")
    assert "log.csv:4:" in error_of(read, content)
    assert_clean(read(content, bad_rows="skip"))


def test_lines_are_counted_past_a_title_and_quoted_line_ends(read):
    content = "\nTitle\n" + SAME["line end inside quotes"] + "x,y,z\n"
    assert "log.csv:16:1" in error_of(read, content)


def test_a_row_of_totals_is_no_request(read):
    assert "log.csv:8:1: error: this row sums up" in error_of(
        read, CLEAN + "Total,,1572\n", time=False
    )


def test_an_epoch_time_in_another_unit_is_a_bad_row(read):
    content = inserted(SAME["epoch ms"], "1710288000,/a,5\n")
    assert "is not an epoch time in ms" in error_of(read, content)


def test_joined_files_and_comments_are_passed_over_with_a_warning(read):
    log = read(inserted(CLEAN, f"# it's \"rotated\n\ufeff{HEADER}"))
    assert_clean(log)
    assert "2 in all" in log.warnings[0].message


def test_a_stray_quote_cannot_swallow_rows(read):
    opened = CLEAN.replace("/café", '"a', 1)
    assert "log.csv:2:1: error: a quote" in error_of(read, opened, "time", "3", bad_rows="skip")
    closed = opened.replace("/café,7.125", 'b",7.125')
    assert "takes in lines that look like rows" in read(closed).warnings[0].message


def test_a_unit_that_contradicts_the_log_is_obeyed_with_a_warning(read):
    log = read(CLEAN, unit="s")
    assert log.durations[0].tolist() == MILLISECONDS
    assert "seems to be in ms" in log.warnings[0].message


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {}, "has no rows"),
        (CLEAN, {"duration": "duraton_ms"}, "did you mean `duration_ms`?"),
        (CLEAN, {"duration": "path"}, "is this the right column?"),
        (table(header="time,x,x"), {"duration": "x"}, "--duration 2"),
        ("время,б\n1,2\n".encode("cp1251"), {"time": "время"}, "--encoding"),
        (CLEAN, {"encoding": "rot13"}, "unknown encoding"),
        (CLEAN, {"zone": "Mars/Olympus"}, "unknown time zone"),
        (CLEAN, {"separator": "1"}, "cannot be the separator"),
        (CLEAN, {"separator": "ab"}, "cannot be the separator"),
        (gzip.compress(CLEAN.encode())[:-20], {}, "damaged gzip"),
        (CLEAN.encode("utf-16")[:-1], {}, "cut short"),
        (b"PK\x03\x04 and so on", {}, "spreadsheet"),
        (bytes(range(256)) * 40, {}, "not a text file"),
        (json.dumps([{"a": 1}], indent=1), {}, "jq -c"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, options, message):
    assert message in error_of(read, content, **options)


def test_only_a_plain_file_is_opened(tmp_path):
    paths = {tmp_path: "a folder", tmp_path / "none.csv": "does not exist"}
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        paths[tmp_path / "pipe"] = "a device or a pipe"
    for path, message in paths.items():
        with pytest.raises(SpecError, match=message):
            read_log(path, None, [Wanted()], Options())


@pytest.mark.parametrize(
    ("limit", "value", "content"),
    [
        ("LINES", 6, CLEAN),
        ("LINE_BYTES", 30, CLEAN),
        ("COLUMNS", 2, CLEAN),
        ("COLUMNS", 1, records()),
        ("UNPACKED_BYTES", 1000, gzip.compress(b"ms\n" + b"1\n" * 100_000)),
    ],
    ids=["lines", "line", "columns", "keys", "gzip"],
)
def test_each_limit_is_stated(read, monkeypatch, limit, value, content):
    monkeypatch.setattr(limits, limit, value)
    assert "the limit of" in error_of(read, content)
