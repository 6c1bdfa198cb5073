"""The manual's worked example of the adaptive estimator is what the code gives."""

from pathlib import Path

import musci


def test_the_worked_numbers_are_those_of_the_fit():
    path = Path(__file__).parents[2] / "docs" / "other-estimators.md"
    page = " ".join(path.read_text("utf-8").split())
    data, formula = musci.datasets.hospital_network(), "los ~ age + sex + severity + admission"
    results = musci.MuSCI(formula, data, site="hospital", target="H01", score="cqr").fit()
    target, rated_low, agreeing = (results.sites.loc[site] for site in ("H01", "H02", "H03"))
    size = results.compare().loc["adaptive", "effective_size"]
    claims = [
        f"effective sizes of {rated_low.effective_size:.0f} and",
        f"the rating is {rated_low.rating:.2f}.",
        f"H03 gets $c_k = {agreeing.weight:.2f}$",
        f"gets {rated_low.weight:.2f}.",
        f"the target keeps {target.weight:.2f}.",
        f"from {target.threshold:.2f} to {results.threshold:.2f} days",
        f"from {size:.0f} rows, where the target has {target.effective_size:.0f}.",
    ]
    assert [claim for claim in claims if claim not in page] == []
