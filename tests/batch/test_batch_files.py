"""Files as people save them give the jobs of a clean one."""

import io
import json
import zipfile

import pytest
from openpyxl import Workbook

import gpurare as gr
from gpurare.batch.jobs import JOBS, jobs_of
from gpurare.text import tables
from gpurare.text.numerals import Numerals
from gpurare.text.workbook import _without_empty_rows

MODEL = "Sum(lomax(c=2.5), 10)"
CLEAN = f'name,model,threshold,level\nZürich €,"{MODEL}",1234.5,\nb,"{MODEL}",,0.999\n'
SEMICOLONS = f"name;model;threshold;level\r\nZürich €;{MODEL};1.234,5;\r\nb;{MODEL};;0,999\r\n"
ROWS = [["name", "model", "threshold", "level"], ["Zürich €", MODEL, 1234.5, None], ["b", MODEL, None, 0.999]]
JSON_LINES = "".join(json.dumps(dict(zip(ROWS[0], row, strict=True)), ensure_ascii=False) + "\n" for row in ROWS[1:])
SAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "rows in two encodings": CLEAN.encode() + "# geprüft\n".encode("cp1252"),
    "semicolons and decimal commas": SEMICOLONS.encode("cp1252"),
    "a separator line": ("sep=;\r\n" + SEMICOLONS).encode(),
    "Excel's Unicode text": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "header case and spaces": CLEAN.replace("name,model,threshold", " Name ,MODEL,\xa0Threshold ").encode(),
    "a title": ("Tail jobs; model run, 2026\n\n,,,\n" + CLEAN).encode(),
    "empty rows and columns": CLEAN.replace("\n", ",,\n\n , ,,\n").encode(),
    "comments": CLEAN.replace("\nb", "\n# the capital row\nb").encode(),
    "old line ends": CLEAN.replace("\n", "\r").rstrip().encode(),
    "per cent": CLEAN.replace("0.999", "99.9%").encode(),
    "per cent with a comma": SEMICOLONS.replace("0,999", "99,900\xa0%").encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.50"').encode(),
    "scientific": CLEAN.replace("1234.5", "1.2345E+03").encode(),
    "an unquoted model": CLEAN.replace('"', "").encode(),
    "spaces after commas": CLEAN.replace(',"', ', "').encode(),
    "JSON Lines": JSON_LINES.encode(),
    "JSON Lines from PowerShell": (JSON_LINES.replace("\n", "\r\n\r\n").replace('"model"', '"Model"')).encode("utf-16"),
}


def read(path, **options):
    table = tables.read_table(path, JOBS, **options)
    jobs = jobs_of(table, {"method": "auto", "rtol": 1e-3, "replicates": None, "precision": "auto"}, 1, path.parent)
    return [
        (row.line, job) if isinstance(job, str) else (row.cells.get("name"), job.key)
        for row, job in zip(table.rows, jobs, strict=True)
    ]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "jobs"
        if isinstance(content, Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def workbook(*sheets):
    book = Workbook()
    book.active.append(["Notes"])
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"jobs {number}")
        for row in rows:
            sheet.append(row)
    return book


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms(saved, form):
    expected = read(saved(CLEAN))
    assert [name for name, _ in expected] == ["Zürich €", "b"]
    assert read(saved(SAVED[form])) == expected


def test_workbooks(saved):
    expected = read(saved(CLEAN))
    assert read(saved(workbook([["A title"], [], *([None, *row] for row in ROWS)]))) == expected
    assert read(saved(workbook(ROWS[:2], ROWS)), sheet="jobs 1") == expected
    with pytest.raises(gr.InputError, match="several sheets"):
        read(saved(workbook(ROWS, ROWS)))
    ((line, error),) = read(saved(workbook([["model", "threshold", "rtol"], [MODEL, 9, "=1/100"]])))
    assert line == 2 and "formula with no stored value" in error


def test_another_code_page_can_be_named(saved):
    assert read(saved(CLEAN.replace("Zürich €", "Київ").encode("cp1251")), encoding="cp1251")[0][0] == "Київ"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f'model,threshold\n"{MODEL}","1,000"\n', "'1,000' is ambiguous: it could be 1000 or 1"),
        (f'model,threshold\n"{MODEL}",1,000\n', "more cells than the header"),
        (f"model;threshold\n{MODEL};1,500\n", "ambiguous"),
        (f"model;threshold\n{MODEL};1.500\n", "ambiguous"),
        (f"model;threshold;rtol\n{MODEL};1.500;0,01\n", "ambiguous"),
        (f"model;threshold;rtol\n{MODEL};1,000;0,01\n", "ambiguous"),
        (f'model,threshold,replicates\n"{MODEL}",9,10.000\n', "ambiguous"),
        ("model;threshold\nSum(lomax(2,5), 3);9,5\n", "'2,5' in the model is ambiguous"),
        ("model;threshold\nSum(lomax(2,5), 3);9\n", "'2,5' in the model is ambiguous"),
        (f'model,threshold\n"{MODEL}",10³\n', "must be a number"),
        (f'model,threshold\n"{MODEL}",5%\n', "must be a number"),
        (f'model,level\n"{MODEL}",99.9\n', "0.999 for 99.9%"),
        (f'model,threshold,level\n"{MODEL}",9,0.9\n', "has both"),
        (f'model,threshold\n"{MODEL},9\n"{MODEL}",9\n', "quote is not closed"),
        (f'\n{{"model": "{MODEL}", "threshold": true}}\n', "must be a number"),
        (f'\n{{"model": "{MODEL}", \n', "not valid JSON"),
    ],
)
def test_a_doubtful_row_is_named_with_its_cause(saved, text, cause):
    line, error = read(saved(text))[0]
    assert line == 2 and cause in error


@pytest.mark.parametrize(
    ("text", "marks", "number"),
    [
        ("664,872", ",", 664.872),
        ("664.872", ".", 664.872),
        ("1,000,000", ".", 1e6),
        ("1 000,5", ",", 1000.5),
        ("\u22121'000", ".", -1000),
        ("1,5E+07", ",", 1.5e7),
        (".5", ".", 0.5),
    ],
)
def test_numerals(text, marks, number):
    assert Numerals(frozenset(marks)).read(text, "threshold") == number


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"model,threshold\n", "no jobs"),
        (b"modle,threshold\nx,1\n", "no header"),
        (b"model,threshold,Threshold\nx,1,2\n", "twice"),
        (b"PK\x03\x04 broken", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (bytes(range(256)), "not text"),
        (b"model,threshold\n" + b"x,1\n" * 100_001, "100,000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_file_that_cannot_be_used(saved, content, cause):
    with pytest.raises(gr.InputError, match=cause):
        read(saved(content))


def test_rows_that_are_only_formatted_are_dropped_and_keep_the_line_numbers(saved):
    book = workbook(ROWS)
    for line in range(4, 300):
        book["jobs 0"].cell(line, 2).number_format = "0.00"
    book["jobs 0"].append(["last", "nonsense", 1])
    path = saved(book)
    with zipfile.ZipFile(io.BytesIO(_without_empty_rows(path.read_bytes())[0])) as archive:
        assert archive.read("xl/worksheets/sheet2.xml").count(b"<row ") == 4
    assert [found[0] for found in read(path)] == ["Zürich €", "b", 300]
