"""Files of claims and parts, as people save them."""

import bz2
import gzip
import io
import lzma
import zipfile
from decimal import Decimal

import numpy as np
import pytest
from openpyxl import Workbook
from openpyxl.worksheet.formula import ArrayFormula
from scipy import stats
from support.reference import assert_near

import gpurare as gr
from gpurare.text import grids
from gpurare.text.expression import read_model

CLAIMS = gr.Empirical([100, 250, 900])


@pytest.fixture
def saved(tmp_path):
    def save(content, name="claims.csv"):
        (tmp_path / name).write_bytes(content.replace("|", "\n").encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def workbook(rows, edits=(), title="Sheet"):
    """Its bytes, with each pair of `edits` made in the XML, since openpyxl stores no formula's value."""
    book, plain, edited = Workbook(), io.BytesIO(), io.BytesIO()
    book.active.title = title
    for row in rows:
        book.active.append(row)
    book.create_sheet("other").append(["year", 2024])
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            data = source.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
            for old, new in edits:
                data = data.replace(old, new)
            target.writestr(name, data)
    return edited.getvalue()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("claim,amount|A1,100|A2,250|A3,900|Totals,1250", "row 5, as a total"),
        ("claim;amount|A1;100|A2;250|A3;900|Kokku;1250", "row 5, as a total"),
        ("claim,amount|A1,100|A2,250|A3,900|,1250", "row 5, as a total"),
        ("claim,amount|合計,1250|A1,100|A2,250|A3,900", "row 2, as a total"),
        ("claim,amount|A1,100|A2,250|Välisumma 23,350|A3,900|Välisumma 24,900|Kaikki,1250", "rows 4, 6, 7, as a"),
        ("claim,amount|A1,100|A2,250|A3,900|Total,1250|Average,416.67", "rows 5, 6, as a total"),
        ("claim,amount|#1001,100|B7,250|B8,900", "read row 2 as data"),
        ("claim,amount|B6,100|# B5,77|B7,250|B8,900", "left out row 3 as a comment"),
        ("claim,amount|,000|A1,100|A2,250|A3,900", "row 2, which gives units"),
        ("claim,amount|,(EUR 000)|A1,100|A2,250|A3,900", "row 2, which gives units"),
        ("claim,2023|A1,100|A2,250|A3,900", "row 1 was read as the header"),
        ("claim,amount|A1,$100|A2,€250|A3,$900", "several currencies"),
    ],
)
def test_what_is_no_claim_is_left_out_and_named(saved, text, said):
    with pytest.warns(gr.AccuracyWarning, match=said):
        assert gr.Empirical(saved(text)) == CLAIMS


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("kind,amount|Partial,100|Partial,250|Total,900", [100, 250, 900]),
        ("kind,amount|Partial,1|Partial,2|Total,3|Total,9|Total,4|Total,7", [1, 2, 3, 9, 4, 7]),
        ("amount|1|1|2|4|3|5", [1, 1, 2, 4, 3, 5]),
        ("#,amount|1,100|2,250|3,900", [100, 250, 900]),
        ("# id,amount|1,100|2,250|3,900", [100, 250, 900]),
        ('id,amount|1,$100|2,"$1,250"|3,-$9.50|4,($7)|5,$ -', [100, 1250, -9.5, -7, 0]),
        ("id;amount|1;100,00 €|2;1.250,50 €|3;12.400 €|4;900,- €|5;50,00- €", [100, 1250.5, 12400, 900, -50]),
        ("id;amount|1;CHF 1'250.50|2;CHF 900.-", [1250.5, 900]),
        ("id;amount|1;1.250.000|2;12.400", [1250000, 12400]),
        ("claim,amount|A1,(50)|A2,250", [-50, 250]),
    ],
)
def test_claims_and_money_are_read_as_written(saved, text, values):
    assert gr.Empirical(saved(text), column="amount") == gr.Empirical(values)


def test_what_cannot_be_told_is_said(saved):
    with pytest.warns(gr.AccuracyWarning, match="kept row 4, though it looks like the total"):
        assert gr.Empirical(saved("100|250|900|1250")) == gr.Empirical([100, 250, 900, 1250])
    with pytest.warns(gr.AccuracyWarning, match="thousands separator"):
        assert gr.Empirical(saved("Betrag|1.250|250|900|12.400")) == gr.Empirical([1250, 250, 900, 12400])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("id,amount|1,100k|2,250k", "looks like an id"),
        ("claim,amount|A1,tbc|A2,250|A3,900", "row 2"),
        (b"PAR1\x15\x04\x15\x00", "Parquet.*read_parquet"),
        (gzip.compress(b"X\n\x00\x00\x00\x03"), "R data.*write.csv"),
        (gzip.compress(b"1\n2\n" * 999)[:-9], "cut short"),
        (np.random.default_rng(1).bytes(999), "not text"),
    ],
    ids=range(6),
)
def test_refusals_name_the_cause(saved, content, cause):
    with pytest.raises(gr.InputError, match=cause) as refusal:
        gr.Empirical(saved(content))
    assert str(refusal.value).isprintable()


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_packed_files(saved, module):
    assert gr.Empirical(saved(module.compress(b"amount\n100\n250\n900\n"))) == CLAIMS


def test_formulas(saved):
    def read(last, *edits):
        return gr.Empirical(saved(workbook([["amount"], [100], [250], [900], [last]], edits), "a.xlsx"), sheet="Sheet")

    for last, edits in [("=A2*9", [(b"<v/>", b"<v>0</v>")]), ("=A2*9", []), (ArrayFormula("A5:A6", "=A2:A3*2"), [])]:
        with pytest.raises(gr.InputError, match=r"row 5.*never computed"):
            read(last, *edits)
    assert read('=IF(A2>0,"",1)', (b'<c r="A5"', b'<c r="A5" t="str"')) == CLAIMS
    assert read("=A2*7", (b"<v/>", b"<v>700</v>")) == gr.Empirical([100, 250, 900, 700])
    with pytest.warns(gr.AccuracyWarning, match="row 5, whose formula is a total"):
        assert read("=SUBTOTAL(9,A3:A4)", (b"<v/>", b"<v>1150</v>")) == CLAIMS


def test_where_sheet_and_encoding(saved, cli):
    text = "état,année,amount\nclos,1,100\nouvert,1,tbc\nClos,1.0,250\nclos,2,7\nclos,1,900\n"
    path = saved(text.encode("cp850"))
    assert gr.Empirical(path, encoding="cp850", where={"état": "clos", "année": 1}) == CLAIMS
    assert gr.Empirical({"k": list("abaa"), "v": [100, 5, Decimal(250), "$900"]}, where={"k": "a"}) == CLAIMS
    assert (
        "416.66" in cli("mean", f"Empirical('{path}', where={{'état': 'clos', 'année': 1}})", "--encoding", "cp850")[1]
    )
    assert (
        "416.66"
        in cli("mean", f"Empirical('{saved(workbook([[100], [250], [900]], title='paid'))}')", "--sheet", "paid")[1]
    )
    assert gr.Empirical([Decimal(100), Decimal(250), Decimal(900)]) == CLAIMS


def test_a_file_past_the_limit_is_refused_before_it_is_cut_into_cells(saved, monkeypatch):
    monkeypatch.setattr(grids, "delimited", None)
    with pytest.raises(gr.InputError, match="limit of 1,000,000"):
        gr.Empirical(saved(b"1,2\n" * 1_100_000))


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("fire,60|motor,40|Total,100", "row 4, as a total"),
        ('fire,expon(scale=60)|motor,40|all,"Portfolio(expon(scale=60), 40)"', "row 4, as a total"),
        ("#1,60|#2,$40", "read rows 2, 3 as data"),
    ],
)
def test_parts_files(saved, cli, rows, said):
    status, out, err = cli("mean", "--parts", saved(f"name,model|{rows}"))
    assert status == 0 and "E[X] = 100 " in out and said in err


def test_text_that_may_mean_something_else():
    with pytest.warns(gr.AccuracyWarning, match="correlation=0.5 was read as a part"):
        gr.Portfolio(stats.expon(), stats.expon(), correlation=0.5)
    for text in ("Layer(lomax(1.5, scale=1000), 2,500)", "Empirical([700, 2,500])", "Portfolio(expon(), rho=0.5)"):
        assert len(read_model(text).warnings) == 1
    assert not read_model("Portfolio(Empirical([1,200,300]), fee=0.5)").warnings


def test_deep_nesting_is_refused_as_it_is_built():
    law = stats.expon()
    with pytest.raises(gr.InputError, match="32 levels"):
        for _ in range(1000):
            law = gr.Mixture([law])


def test_mass_at_an_end_point_is_an_atom():
    assert_near(gr.value_at_risk(gr.Sum(stats.gamma(0.001), 20), 0.9999), stats.gamma(0.02).isf(1e-4), 1e-3)
    for laws, weights in ([stats.beta(0.001, 5)], [1]), ([stats.beta(1e-6, 2e-5), stats.beta(2, 5)], [0.8, 0.2]):
        mixture = gr.Mixture(laws, weights)
        assert_near(gr.expected_value(mixture), np.dot(weights, [law.mean() for law in laws]), 1e-3, 1e-8)
        assert_near(gr.tail_probability(mixture, 0.9), np.dot(weights, [law.sf(0.9) for law in laws]), 1e-3, 1e-8)


def test_a_dollar_in_a_name_is_drawn_as_it_is():
    book = gr.Portfolio(**{"US$ a_$": stats.expon(), "$\\frac$": stats.expon()})
    ax = gr.tail_curve(book, [1, 5]).plot()
    ax.figure.canvas.draw()
    assert "US$ a_$" in ax.get_title()
