"""Every rating here is synthetic: made by a formula, and by no listener."""

import csv
import io
import json

import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from loudar_jax.errors import LoudarError
from loudar_jax.evaluation.listening.analysis import FILES, analyse, holm, wilcoxon
from loudar_jax.evaluation.listening.ratings import read_ratings

HEADER = "session_test_id,listener,session_uuid,trial_id,rating_stimulus,rating_score,rating_time,rating_comment"
SESSIONS = {
    f"id{listener}": {
        (f"trial{trial}", condition): score
        for trial in range(2)
        for condition, score in {"anchor": 20 + listener, "café": 50.5 + 9 * listener + trial, "reference": 100}.items()
    }
    for listener in range(4)
}
ROWS = [
    ["synthetic", "same", session, trial, condition, str(score), "1234", ""]
    for session, scores in SESSIONS.items()
    for (trial, condition), score in scores.items()
]
TEXT = "\n".join([HEADER, *map(",".join, ROWS), ""])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("ratings") / "mushra.csv"

    def write_and_read(content, *notify):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_ratings(path, *notify)

    return write_and_read


@given(
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(".,"),
    st.sampled_from([[], [["sep=;"]], [["Results, final"], []]]),
    st.text(',;"\n a', max_size=6),
    st.permutations(ROWS),
    st.permutations(range(8)),
)
def test_a_resaved_file_reads_the_same(read, delimiter, end, encoding, quoting, point, title, comment, rows, order):
    header = HEADER.replace("_", " ").title().split(",")
    rows = [[*row[:5], row[5].replace(".", point), row[6], comment] for row in rows]
    table = [[*(row[column] for column in order), ""] for row in (header, *rows[:3], [""] * 8, header, *rows[3:])]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(title + table)
    assert read(text.getvalue().replace("\r\n", end).encode(encoding)) == SESSIONS


@given(st.integers(0, len(TEXT)), st.integers(0, 9), st.binary(max_size=4))
def test_a_damaged_file_is_read_or_explained(read, position, removed, inserted):
    data = TEXT.encode()
    try:
        sessions = read(data[:position] + inserted + data[position + removed :])
    except LoudarError as error:
        assert "mushra.csv" in str(error)
    else:
        assert all(0 <= score <= 100 for session in sessions.values() for score in session.values())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT.replace("59.5", "595"), "line 9: the score '595'"),
        (TEXT.replace("59.5", "nan"), "line 9: the score 'nan'"),
        (TEXT.replace("59.5", ""), "line 9: rating_score is empty"),
        (TEXT.replace("59.5,1234,", '59.5,1234,"so'), "line 9: is not valid CSV"),
        (TEXT.replace("59.5,1234,", "59,5,1234,x"), "line 9: has more cells"),
        (TEXT.replace("id1", "id0"), "line 8: this session has already rated"),
        (TEXT.encode("cp1252"), "line 3: is not UTF-8"),
        (TEXT.encode("utf-16"), "line 1: is not UTF-8"),
        (f"```csv\n{TEXT}```\n", "line 27: trial_id is empty"),
        (HEADER, "no ratings"),
        ("", "no header"),
        (b"PK\x03\x04\x14\x00\xa8", "Save the file as CSV"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_what_cannot_be_read_names_its_line(read, content, cause):
    with pytest.raises(LoudarError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("name", "typed"),
    [
        ("reference", "REFERENCE"),
        ("anchor", "anchor."),
        ("anchor", "ａｎｃｈｏｒ"),
        ("trial0", "Trial0"),
        ("id1", "ID1"),
    ],
)
def test_a_retyped_name_is_the_same_name(read, name, typed):
    notices = []
    assert read(TEXT.replace(name, typed, 1), notices.append) == SESSIONS
    assert [f"'{typed}' is read as '{name}'" in notice for notice in notices] == [True]


def test_names_that_are_rated_side_by_side_stay_apart(read):
    assert {condition for _, condition in read(TEXT.replace("café", "Anchor"))["id0"]} == {
        "anchor",
        "Anchor",
        "reference",
    }


def test_a_capital_reference_changes_nothing(read):
    assert read(TEXT.replace("reference", "Reference")) == SESSIONS


def test_sending_twice_counts_once(read):
    notices = []
    assert read(TEXT + "\n".join(map(",".join, ROWS[-6:])), notices.append) == SESSIONS
    assert "6 rows repeat" in notices[0]


def test_without_session_ids_the_order_tells_listeners_apart(read):
    def old_format(rows):
        return "\n".join(",".join(row[:2] + row[3:]) for row in (HEADER.split(","), *rows))

    assert list(read(old_format(ROWS)).values()) == list(SESSIONS.values())
    with pytest.raises(LoudarError, match="nothing says whose"):
        read(old_format(sorted(ROWS, key=lambda row: row[3])))


def test_the_statistics_by_hand():
    # Of the 64 sign patterns, 3 give a rank sum of at most 2.
    assert wilcoxon([1, -2, 3, 4, 5, 6, 0]) == pytest.approx(2 * 3 / 64)
    assert wilcoxon([0, 0]) == 1
    assert holm([0.04, 0.01, 0.03, 0.9]) == pytest.approx([0.09, 0.04, 0.09, 0.9])


@pytest.mark.parametrize("differences", [[3, -3, 3, 1, 0, 7, -1, 5], [1, -1], [-4, 2, 2, 9, 5] * 4])
def test_ties_are_treated_as_scipy_does(differences):
    assert wilcoxon(differences) == pytest.approx(scipy.stats.wilcoxon(differences).pvalue)


def test_the_command(loudar, tmp_path):
    (tmp_path / "mushra.csv").write_bytes(TEXT.encode())
    outcome = loudar("listen", "analyse", tmp_path / "mushra.csv", "-o", tmp_path / "out")
    assert (outcome.status, outcome.stderr) == (0, "")
    assert {path.name for path in (tmp_path / "out").iterdir()} == set(FILES)
    analysis = json.loads((tmp_path / "out/analysis.json").read_text())
    medians = [(name, condition["median"]["value"]) for name, condition in analysis["conditions"].items()]
    assert medians == [("reference", 100), ("café", 64.5), ("anchor", 21.5)]
    assert analysis["comparisons"][2] == pytest.approx(
        {"first": "café", "second": "anchor", "pairs": 8, "median_difference": 43}
        | {"p": 2 / 2**8, "p_holm": 3 * 2 / 2**8, "p_listeners": 2 / 2**4}
    )
    assert "64.5 [" in outcome.stdout and "0.008 †" in outcome.stdout


def test_screening_and_choosing_trials():
    sessions = SESSIONS | {"careless": {("trial0", "reference"): 89, ("trial1", "reference"): 100}}
    kept, screened = analyse(sessions), analyse(sessions, only="*1", screen=True)
    assert (kept.unreliable, kept.listeners, kept.comparisons[0].pairs) == (["careless"], 5, 8)
    assert (screened.listeners, screened.conditions["café"].scores) == (4, [51.5, 60.5, 69.5, 78.5])
    with pytest.raises(LoudarError, match="matches no trial"):
        analyse(sessions, only="gsm")
