"""Whether 95% intervals for coefficients and effects cover, in ten sites whose slopes differ."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import musci
from validation import runner

SITES = 10
SLOPES = pd.Series({"strong": 1.0, "zero": 0.0, "steady": 0.5})  # the last is alike at all sites
SPREADS = (0.0, 0.15, 0.5)  # of the first two, between sites
SIZES = (60, 600)  # a site has from half to one and a half times so many patients
FORMULA = "y ~ strong + zero + steady"


def simulate(
    binary: bool, size: int, spread: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows, and each site's slopes and level. The sites differ in their patients too."""
    site = np.repeat(np.arange(SITES), rng.integers(size // 2, 3 * size // 2, SITES))
    truth = SLOPES + pd.DataFrame(
        rng.normal(0, [spread, spread, 0], (SITES, 3)), None, SLOPES.index
    )
    strong = rng.normal(rng.normal(0, 0.3, SITES)[site])
    X = np.c_[strong, 0.3 * strong + rng.normal(size=len(site)), rng.random(len(site)) < 0.4]
    truth["Intercept"] = rng.normal(-1, 0.4, SITES)
    latent = (np.c_[X, np.ones(len(X))] * truth.to_numpy()[site]).sum(axis=1)
    latent += rng.logistic(size=len(site))
    y = 1.0 * (latent > 0) if binary else np.exp(latent / 4)
    return pd.DataFrame(X, columns=SLOPES.index).assign(y=y, site=site), truth


def true_effect(rows: pd.DataFrame, truth: pd.Series, binary: bool, name: str, words: str) -> float:
    def mean(value: str) -> float:
        latent = rows.assign(**{name: float(value)}, Intercept=1)[truth.index] @ truth
        # A logistic e has E exp(e / 4) = (pi / 4) / sin(pi / 4).
        return float(np.mean(expit(latent) if binary else np.exp(latent / 4) / np.sinc(0.25)))

    high, low = words.split(" vs ")
    return mean(high) - mean(low)


def replicate(binary: bool, size: int, spread: float, draws: range, seed: int) -> pd.DataFrame:
    found = []
    for draw in draws:
        rng = runner.generator(seed, binary, size, spread, draw)
        data, truth = simulate(binary, size, spread, rng)
        everyone = musci.MuSCI(FORMULA, data, site="site").fit()
        cases: list[tuple[str, musci.Results | musci.NetworkResults, pd.Series]]
        cases = [("network", everyone, pd.concat([SLOPES, pd.Series({"Intercept": -1.0})]))]
        # Each site's fit has the very numbers of a fit with that target.
        cases += [("target", fit, truth.loc[site]) for site, fit in everyone.items()]
        for of, fit, true in cases:
            for term, (low, high) in fit.conf_int().iterrows():
                found.append((of, term, low <= true[term] <= high))
        for term, row in everyone.heterogeneity.loc[["strong", "zero"]].iterrows():
            for true in rng.normal(SLOPES[term], spread, SITES):
                found.append(("new", term, row["lower"] <= true <= row["upper"]))
        site = next(iter(everyone))
        for (name, words), row in everyone[site].effects().iterrows():
            true = true_effect(data[data["site"] == site], truth.loc[site], binary, name, words)
            found.append(("effect", name, row["lower"] <= true <= row["upper"]))
    design = {"outcome": "binary" if binary else "continuous", "size": size, "spread": spread}
    return pd.DataFrame(found, columns=["of", "term", "covered"]).assign(**design)


def main(argv: list[str] | None = None) -> None:
    args = runner.options(str(__doc__), replications=30).parse_args(argv)
    designs = itertools.product((False, True), SIZES, SPREADS, runner.chunks(args.replications, 10))
    names = ("binary", "size", "spread", "draws")
    tasks = [dict(zip(names, design, strict=True), seed=args.seed) for design in designs]
    groups = runner.run(replicate, tasks, args).groupby(["outcome", "size", "spread", "of", "term"])
    table = groups["covered"].agg(coverage="mean", intervals="size").reset_index()
    runner.write(table, "coefficients", args, show=True)


if __name__ == "__main__":
    main()
