"""How often monitor() tells a sound fit to refit, and how often one whose outcomes have drifted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import musci
from validation import runner

SITES, SOURCE_ROWS, MONTHS, DAYS = 4, 150, 3, 30
ERROR = 0.6  # the standard deviation of a log stay, given the covariate
FITTED, START = pd.Timestamp("2025-12-31 12:00"), pd.Timestamp("2026-01-01")
# A shift in standard deviations, or in log odds; a factor on the errors, or a divisor of the slope.
DRIFTS = {"none": (0.0, 1.0), "level": (0.5, 1.0), "spread": (0.0, 1.5)}
STAYS = ("stay", "nights")
LATER = (60, 1500)  # patients at each site that is judged


@dataclass(frozen=True)
class Design:
    outcome: str  # continuous, days, binary, repeated, stay (by time stamps) or nights (by dates)
    fitted: int  # the patients on record at each site that is judged
    every_site: bool = False
    score: str = runner.DEFAULT_SCORE


DESIGNS = [
    Design("continuous", 0),
    Design("continuous", 20),
    Design("continuous", 1000),
    Design("continuous", 100, every_site=True),
    Design("continuous", 200, score="asr"),
    Design("days", 300),
    Design("repeated", 100),
    Design("binary", 50),
    Design("binary", 1000),
    Design("stay", 40),
    Design("stay", 1000),
    Design("nights", 300),
]


def patients(
    rng: np.random.Generator, outcome: str, site: int, level: float, days: np.ndarray, drift: str
) -> pd.DataFrame:
    """Admitted so many ``days`` after the start. A stay drifts in the last month only."""
    patient = np.repeat(np.arange(len(days)), 4 if outcome == "repeated" else 1)
    x, error = rng.normal(size=(2, len(days)))[:, patient]
    if outcome == "repeated":
        error = 0.9 * error + np.sqrt(0.19) * rng.normal(size=len(patient))
    drifted = days[patient] >= (59 if outcome in STAYS else -np.inf)  # from the first of March
    shift, factor = np.where(drifted[:, None], DRIFTS[drift], DRIFTS["none"]).T
    admitted = START + pd.to_timedelta(days[patient], "D")
    rows = pd.DataFrame({"site": site, "x": x, "admitted": admitted})
    rows["patient"] = [f"{site}-{one}" for one in patient]
    if outcome == "binary":
        return rows.assign(y=1.0 * (rng.random(len(x)) < expit(level + shift - 1.5 + x / factor)))
    y = np.exp(level + 0.4 * x + ERROR * (shift + factor * error))
    if outcome in STAYS:  # so long that half of a month's admissions are still in at its end
        return rows.assign(discharged=admitted + pd.to_timedelta(13 * y, "D"))
    return rows.assign(y=np.ceil(3 * y) if outcome == "days" else y)


def extract(rows: pd.DataFrame, as_of: pd.Timestamp, outcome: str) -> pd.DataFrame:
    if outcome not in STAYS:
        return rows
    ends = {
        "admitted": rows["admitted"],
        "discharged": rows["discharged"].where(rows["discharged"] <= as_of),
    }
    return rows.assign(
        **{n: end.dt.floor("D" if outcome == "nights" else "s") for n, end in ends.items()}
    )


def replicate(design: Design, numbers: range, seed: int) -> pd.DataFrame:
    found, stay = [], design.outcome in STAYS
    for number in numbers:
        rng = runner.generator(seed, design, number)
        levels, judged = rng.normal(0, 0.15, SITES), range(SITES if design.every_site else 1)
        sizes = [design.fitted or 50 if site in judged else SOURCE_ROWS for site in range(SITES)]
        data = pd.concat(
            [
                patients(rng, design.outcome, site, levels[site], rng.uniform(-180, -1, n), "none")
                for site, n in enumerate(sizes)
            ],
            ignore_index=True,
        )
        if not design.fitted:
            data.loc[data["site"] == 0, "y"] = np.nan
        fit = musci.MuSCI(
            "Stay(admitted, discharged) ~ x" if stay else "y ~ x",
            extract(data, FITTED, design.outcome),
            site="site",
            target=None if design.every_site else 0,
            groups="patient" if design.outcome == "repeated" else None,
            **runner.scoring(design.score),
            **({"as_of": FITTED} if stay else {}),
        ).fit()
        end = START + pd.Timedelta(days=MONTHS * DAYS, hours=-14)
        for count in LATER:
            for drift in ["none"] if number % 4 else DRIFTS:  # a rate near 5% needs more fits
                days = rng.uniform(0, MONTHS * DAYS - 1, (SITES, count))
                later = [
                    patients(rng, design.outcome, s, levels[s], days[s], drift) for s in judged
                ]
                checked = fit.monitor(
                    extract(pd.concat(later), end, design.outcome), as_of=end if stay else None
                )
                last = checked.table.iloc[-1]
                found.append(
                    vars(design)
                    | {"later": count, "drift": drift, "fits": 1}
                    | {verdict: checked.verdict == verdict for verdict in ("refit", "holds")}
                    | {"last_unfinished": last.get("unfinished", 0) / last["rows"]}
                    | {
                        f"last_{name}": last.get(name, np.nan)
                        for name in ("coverage", "above_median")
                    }
                )
    return pd.DataFrame(found)


def main(argv: list[str] | None = None) -> None:
    parser = runner.options(str(__doc__), replications=400)
    parser.add_argument("--outcomes", nargs="+", help="only the designs with these outcomes")
    args = parser.parse_args(argv)
    tasks = [
        {"design": design, "numbers": numbers, "seed": args.seed}
        for design in DESIGNS
        if design.outcome in (args.outcomes or [design.outcome])
        for numbers in runner.chunks(args.replications, 20)
    ]
    keys = [*vars(DESIGNS[0]), "later", "drift"]
    each = runner.run(replicate, tasks, args).groupby(keys, sort=False)
    table = each.mean().assign(fits=each.size()).reset_index()
    runner.write(table, "monitoring", args, ["outcome"], show=True)


if __name__ == "__main__":
    main()
