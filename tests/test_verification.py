"""Every row of the table in docs/verification.md."""

import pytest

from benchmarks.verification import CHECKS
from tests.helpers import ROOT


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.name)
def test_check(check):
    assert check.measure() == pytest.approx(check.expected, abs=check.within, rel=0)


def test_the_docs_list_every_check():
    page = (ROOT / "docs/verification.md").read_text()
    assert [check.name for check in CHECKS if f"| {check.name} |" not in page] == []
