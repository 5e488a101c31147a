"""xlsx, Parquet and JSON lines pass the checks that text does, within the same limits."""

import gzip
import io
import zipfile
from datetime import UTC, datetime

import polars as pl
import pytest

from producers.files.limits import ReadLimits

TIMES = [f"2024-01-13 0{hour}:00" for hour in range(4)]
TABLE = {"meter": ["A"] * 4, "time": TIMES, "kWh": [0.1, 0.25, 1.5, 0.731]}
WATTS = [100, 250, 1500, 731]


def workbook(extra="", **sheets):
    """Sheets of rows. A cell that is a tuple holds a number in the style of a date or time."""

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
        style, number = (1, value[0]) if isinstance(value, tuple) else (0, value)
        return f'<c r="{place}" s="{style}"><v>{number}</v></c>'

    def row(line, values):
        cells = (cell(f"{chr(65 + n)}{line}", value) for n, value in enumerate(values))
        return f'<row r="{line}">{"".join(cells)}</row>'

    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    names = "".join(f'<sheet name="{name}" r:id="{name}"/>' for name in sheets)
    links = "".join(
        f'<Relationship Id="{name}" Type="{kind}/worksheet" Target="worksheets/{name}.xml"/>'
        for name in sheets
    )
    book = f'<Relationship Id="b" Type="{kind}/officeDocument" Target="xl/workbook.xml"/>'
    members = {
        "[Content_Types].xml": "<Types/>",
        "_rels/.rels": f"<Relationships>{book}</Relationships>",
        "xl/workbook.xml": f'<workbook xmlns:r="{kind}"><sheets>{names}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": f"<Relationships>{links}</Relationships>",
        "xl/styles.xml": (
            '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>'
        ),
    }
    for name, rows in sheets.items():
        data = "".join(row(line, values) for line, values in enumerate(rows, 1)) + extra
        members[f"xl/worksheets/{name}.xml"] = (
            f"<worksheet><sheetData>{data}</sheetData></worksheet>"
        )
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def xlsx(table):
    return workbook(Sheet1=[list(table), *zip(*table.values(), strict=True)])


def parquet(table):
    buffer = io.BytesIO()
    pl.DataFrame(table).write_parquet(buffer)
    return buffer.getvalue()


def json_lines(table):
    return pl.DataFrame(table).write_ndjson().encode()


def csv(table):
    return pl.DataFrame(table).write_csv().encode()


def csv_gz(table):
    return gzip.compress(csv(table), 1)


every_format = pytest.mark.parametrize("write", [xlsx, parquet, json_lines, csv, csv_gz])


@every_format
def test_every_format_gives_the_same_readings_and_notes(read, write):
    result = read(write(TABLE | {"Pumpe": [0.5, 0.1, 0.3, 0.2]}))
    assert (result.meters, result.watts, result.clocks[0]) == (["A"], WATTS, "00:00")
    assert "'Pumpe', which may be energy" in result.notes


@pytest.mark.parametrize(("write", "line"), [(xlsx, 4), (parquet, 3), (json_lines, 3)])
def test_a_line_is_a_row_as_the_format_counts_them(read, write, line):
    result = read(write(TABLE | {"kWh": ["1", "2", "n/a", "3"]}))
    assert result.report.messages()[-1].endswith(f"line {line}")


@every_format
@pytest.mark.parametrize(
    ("limit", "low", "flag"), [("max_columns", 3, "--max-columns"), ("max_readings", 3, "--max-r")]
)
def test_a_limit_names_the_flag_that_raises_it(read, refusal, write, limit, low, flag):
    file = write(TABLE | {"note": ["x"] * 4})
    assert flag in refusal(file, limits=ReadLimits(**{limit: low}))
    assert read(file, limits=ReadLimits(**{limit: low + 1})).watts == WATTS


@every_format
def test_the_limit_on_a_line(refusal, write):
    file = write(TABLE | {"note": ["", "", "x" * 1_100_000, ""]})
    assert "longer than 1 MB; raise the limit with --max-line-mb" in refusal(
        file, limits=ReadLimits(max_line_mb=1)
    )


@pytest.mark.parametrize("write", [xlsx, parquet, csv_gz])
def test_the_limit_on_the_unpacked_size(read, refusal, write):
    file = write(
        {name: cells * 3 for name, cells in TABLE.items()} | {"note": ["x" * 100_000] * 12}
    )
    assert "--max-unpacked-mb" in refusal(file, limits=ReadLimits(max_unpacked_mb=1))
    assert read(file, limits=ReadLimits(max_unpacked_mb=2)).watts == WATTS


def test_by_default_a_few_rows_cannot_become_millions(refusal):
    days = "\n".join(f"{1705104000 + 86400 * day},{day % 7}" for day in range(400))
    assert "10,000,000 readings" in refusal(f"time,kWh\n{days}", interval_s=1)


def test_a_sheet_with_one_far_cell_is_refused_before_it_is_loaded(refusal):
    far = '<row r="30000"><c r="ZZ30000"><v>1</v></c></row>'
    assert "--max-unpacked-mb" in refusal(workbook(far, Sheet1=[["time", "W"]]))


def test_sheets_of_import_export_and_remarks_with_dates_and_clocks_as_numbers(read):
    def sheet(wh):
        return [
            ["My home"],
            [],
            ["Date", "Time", "Wh"],
            *([(45304,), (n / 24,), wh] for n in range(3)),
        ]

    result = read(workbook(Info=[["Made by", "us"]], Import=sheet(500), Export=sheet(200)))
    assert result.rows == [("a", f"2024-01-13T0{hour}:00:00Z", 300) for hour in range(3)]
    assert "a.csv:Info" in result.notes


def test_parquet_with_zoned_times_categories_and_nested_records(read):
    times = pl.Series([datetime(2024, 1, 13, hour, tzinfo=UTC) for hour in range(4)])
    table = {
        "meter": pl.Series(TABLE["meter"], dtype=pl.Categorical),
        "time": times.dt.convert_time_zone("Asia/Tokyo"),
        "reading": [{"kWh": kwh} for kwh in TABLE["kWh"]],
        "samples": [[1, 2]] * 4,
    }
    result = read(parquet(table))
    assert (result.watts, result.clocks[0]) == (WATTS, "00:00")
    assert "'samples'" in result.notes


def test_json_lines_with_late_keys_blank_lines_and_mixed_types(read):
    lines = [f'{{"time": "{TIMES[0]}", "W": 5}}', "", f'{{"W": "unknown", "time": "{TIMES[1]}"}}']
    result = read("\n".join([*lines, f'{{"time": "{TIMES[2]}", "W": 7.0, "status": "ok"}}']))
    assert (result.watts, result.skipped) == ([5, 7], {"blank": 1, "missing": 1})


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        (parquet(TABLE)[:-40], "is damaged"),
        (workbook("<row><c><v>731", Sheet1=[["time", "W"]]), "is damaged"),
        (json_lines(TABLE)[:-3], "line 4 is not a JSON object"),
        ('{"a":' * 99 + "731" + "}" * 99, "line 1 is nested"),
    ],
    ids=["parquet", "xlsx", "json", "nested"],
)
def test_damage_is_refused_without_quoting_a_reading(refusal, file, cause):
    assert cause in refusal(file)
    assert "731" not in refusal(file)


def test_json_lines_as_python_writes_them(read, refusal):
    lines = [f'{{"time": {1705104000 + 3600 * n}, "W": {w}}}' for n, w in enumerate([5, "NaN", 7])]
    assert read("\n".join(lines)).watts == [5, 7]
    assert "numbers in lists ('W')" in refusal('{"time": "2024-01-13T00:00Z", "W": [1, 2]}')
