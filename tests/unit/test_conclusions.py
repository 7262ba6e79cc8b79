"""A conclusion says only what its figures support."""

import pytest

from dials_gmodel.compare.decision import decide
from dials_gmodel.compare.merging import Figure
from dials_gmodel.ice.comparison import compare
from dials_gmodel.ice.verdict import Finding, Verdict


@pytest.mark.parametrize(
    ("bias", "outcome"), [(0.18, "no longer flagged"), (0.03, "improved: gone")]
)
def test_a_ring_is_gone_only_if_its_bias_is(bias, outcome):
    before = Verdict(True, (Finding(3.95, 3.81, 6.0, True, "ice", {"d": 3.9, "bias": 0.23}),))
    after = Verdict(False, (Finding(3.95, 3.81, 2.0, False, "ice", {"d": 3.9, "bias": bias}),))
    assert [change.outcome for change in compare(before, after)] == [outcome]


@pytest.mark.parametrize(("left", "says_so"), [(False, True), (None, False)])
def test_ice_is_not_declared_cured_where_the_report_cannot_tell(left, says_so):
    figures = {"noise": Figure({"stock": 0.2, "gmodel": 0.1}, -0.1, 0.01, 1000)}
    decision = decide(figures, True, left)
    assert decision.better == "gmodel"
    assert ("no longer shows" in decision.sentence) == says_so
