"""The manual's pages keep up with the table of quantities."""

import re

from gpuexc.analysis.methods import METHODS
from gpuexc.export.theodore import NAMES
from gpuexc.model.quantities import GROUPS, QUANTITIES
from tests.support.shared import ROOT


def table_rows(page):
    """The other cells of each table row, by each `name` in its first cell."""
    lines = (ROOT / "docs" / page).read_text(encoding="utf-8").splitlines()
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines if line.startswith("| `")]
    return [(name, row[1:]) for row in rows for name in re.findall(r"`(\w[\w()-]*)[`\[]", row[0])]


def test_every_quantity_is_documented_with_its_unit():
    rows = table_rows("quantities.md")
    assert {name for name, _ in rows} == {*QUANTITIES, *GROUPS, "frame", "state"}
    for name, quantity in QUANTITIES.items():
        assert (name, quantity.unit.replace("angstrom", "Å").replace("^2", "²")) in [(n, row[0]) for n, row in rows]


def test_every_theodore_column_is_documented():
    documented = {
        (theirs, ours) for theirs, row in table_rows("theodore.md") for ours in re.findall(r"`(\w+)`", row[0])
    }
    assert {(theirs, ours) for ours, theirs in NAMES.items()} <= documented


def test_every_group_has_a_method():
    assert set(METHODS) == set(GROUPS)
