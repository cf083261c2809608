import math
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.validation.__main__ import HEAD, PAGE, texts_by_heading, update
from tests.validation.page import claims
from tests.validation.rule import about, at_least, at_most, between, verdict

NO = "**disagrees**"


@pytest.mark.parametrize(
    ("claim", "values", "expected"),
    [
        (between(10, 15, less_is_better=True), 4.9, "better"),
        (between(2, 15, less_is_better=True), 1.7, "better"),
        (between(2, 15, less_is_better=True), 16, NO),
        (between(2, 15), 1.7, NO),
        (between(2, 15), [1, 3, 99], "agrees"),
        (about(10), 8.1, "agrees"),
        (about(10), 12.1, NO),
        (at_most(15), 15, "agrees"),
        (at_most(15), [1, math.nan, math.nan], NO),
        (at_least(100), 97, NO),
        (at_least(45), math.nan, NO),
    ],
)
def test_the_rule(claim, values, expected):
    assert verdict(claim, values) == expected


def test_a_row_prints_the_claim_that_it_is_judged_by():
    row = claims([("error", at_most(15, "deg", words="held"), [1, 2, 3])]).splitlines()[-1]
    assert row == "| error | held, read as at most 15 deg | 2 deg (1 to 3) | agrees |"


def test_only_the_chosen_sections_change():
    def sections(text):
        return {name: SimpleNamespace(HEADING=f"## {name}", text=lambda: text) for name in "ab"}

    page = Path("page.md")
    with pytest.raises(SystemExit, match="no text to keep for b"):
        update(page, sections("old"), ["a"])
    update(page, sections("old\n\nlines\n"), ["a", "b"])
    update(page, sections("new"), ["b"])
    with pytest.raises(SystemExit, match="no section c"):
        update(page, sections("newer"), ["a", "c"])
    assert texts_by_heading(page.read_text()) == {"## a": "old\n\nlines", "## b": "new"}


def test_the_page_states_the_rule_in_force():
    assert PAGE.read_text("utf-8").startswith(HEAD)
