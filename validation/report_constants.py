"""The table of the default's rules, each with what removing it costs."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from validation.constants import KEPT

RULES = {
    "knots": "Knots at the quantiles 2%, 10%, 25%, 50%, 75%, 90% and 98%, not the median alone",
    "heaps": "A jump at each value with 8% of the outcomes, or of 12 or fewer; limits at piles",
    "hurdle": "A hurdle at a lowest value with 8% of the outcomes",
    "log axis": "The log axis, with $c$ a tenth of the median positive outcome",
    "fences": "A fence one range beyond the knots, past which an outcome counts only as past it",
    "curves": "Three curves of each measurement",
    "second pass": "A second pass for an outcome of two values",
    "ridge": "The ridge's usual variances, which count as two slopes",
    "smooth rises": "Rises stay alike over 4 in the marginal log odds",
    "usual variances": "The usual variances between sites, which count as two sites",
    "Student's t": "Student's t, with 4 degrees of freedom",
    "odd levels": "The prior for the target's level holds 90% of the sources' levels",
    "unrelated target": "A chance of 1 in 200 that the sources say nothing of the target",
    "location's error": "The posterior variance of the location widens a distribution",
    "model's levels": "The model's levels count as 120 outcomes",
    "stretch": "The stretch, half believed at one standard error",
    "fading stretch": "The stretch fades below 12 outcomes",
    "guard": "The guard, at 1.5 standard errors",
    "smoothing": "The kernel that smooths $F$, of width $0.5 \\, n_0^{-1/3}$",
}
_LOST_COVERAGE = 0.01


def constants(results: Path) -> pd.DataFrame:
    cells = pd.read_csv(results / "constants.csv").set_index(["removed", "study"])
    rows = []
    for rule, words in RULES.items():
        own, kept = cells.xs(rule), cells.xs(KEPT)["coverage"]
        worst, lost = own["score_ratio"].idxmax(), kept.clip(upper=0.9) - own["coverage"]
        costs = [f"{own['score_ratio'][worst]:.2f} ({worst})"]
        if lost.max() > _LOST_COVERAGE:
            at = lost.idxmax()
            costs.append(f"covers {own['coverage'][at]:.2f}, not {kept[at]:.2f} ({at})")
        rows.append({"rule": words, "without it": "; ".join(costs)})
    return pd.DataFrame(rows)


TABLES = (constants,)
