import csv
import io

from hypothesis import given
from hypothesis import strategies as st

from loudar_jax.evaluation.intervals import Bounded
from loudar_jax.evaluation.reporting.tables import Table, as_latex, as_markdown, as_text, format_estimate
from loudar_jax.plain_text import as_csv


@given(st.sampled_from(["", "=", "+", "-", "@", " =", "\t=", "\r"]), st.text())
def test_text_in_a_csv_is_one_cell_and_no_formula(start, text):
    _, (cell, number) = csv.reader(io.StringIO(as_csv(["name", "value"], [[start + text, -1.5]])))
    assert not cell.lstrip().startswith(tuple("=+-@"))
    assert number == "-1.5"


def test_text_in_latex_stays_text():
    latex = as_latex(Table(["Mel ↓", "b"], [[r"[1]\input{x} 5%_&#$", "−1"]], "one\n\\two"))
    assert r"{}[1]\textbackslash{}input\{x\} 5\%\_\&\#\$ & $-$1 \\" in latex.splitlines()
    assert latex.splitlines()[:2] == [r"% one\n\two", r"\begin{tabular}{lr}"]
    assert latex.isascii()


def test_text_in_markdown_stays_text():
    row = as_markdown(Table(["a", "b"], [["<b>|[x](y)", "1 [0, 2]"]])).splitlines()[2]
    assert row == r"| \<b\>\|[x\](y) | 1 [0, 2] |"


def test_a_wide_table_continues_below():
    table = Table(["name", "first", "second"], [["\x1b", "1", "2"]])
    assert as_text(table, 21) == "name   first   second\n\\x1b       1        2\n"
    assert as_text(table, 20) == "name   first\n\\x1b       1\n\nname   second\n\\x1b        2\n"


def test_estimates():
    assert format_estimate(Bounded(-0.01, -1.26, 2), 1) == "0.0 [−1.3, 2.0]"
    assert format_estimate(Bounded(None), 1) == "n/a"


def test_bold_keeps_a_terminals_columns_aligned():
    table = Table(["name", "score"], [["a", "1 †"], ["b", "22"]], bold=[(0, 1)])
    assert as_text(table, 80, terminal=True) == as_text(table, 80).replace("1", "\x1b[1m1\x1b[0m")
