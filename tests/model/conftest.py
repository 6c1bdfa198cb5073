from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import musci


@dataclass(frozen=True)
class Hospitals:
    """Log-normal stays that grow and vary more with x. Site 0 is the target."""

    sites: int = 4
    rows: int = 300
    outcomes: int = 60  # at the target, which has 100 more rows, drawn by x
    between: float = 0.2  # the standard deviation of the sites' intercepts and log scales
    selection: float = 1.0

    def draw(self, seed):
        """The table, the whole stays, and the target's true distribution function."""
        rng = np.random.default_rng(seed)
        site = np.repeat(
            np.arange(self.sites), [self.outcomes + 100] + [self.rows] * (self.sites - 1)
        )
        intercepts, levels = self.between * rng.normal(size=(2, self.sites))

        def law(x, at):
            return 2 + intercepts[at] + 0.7 * x, 0.5 * np.exp(levels[at] + 0.3 * x)

        x = rng.uniform(-1, 1, len(site))
        stays = np.exp(rng.normal(*law(x, site)))
        hidden = np.argsort(rng.logistic(size=self.outcomes + 100) - self.selection * x[site == 0])[
            :100
        ]
        data = pd.DataFrame({"site": site, "x": x, "y": stays})
        data.loc[hidden, "y"] = np.nan
        mean, spread = law(x[np.sort(hidden)], 0)

        def cdf(y):
            return ndtr((np.log(np.maximum(y, 1e-300)) - mean) / spread)

        return data, stays, cdf

    def coverages(self, count, **options):
        """The true coverage of the target's missing rows, in each of ``count`` networks."""
        found = []
        for data, _, cdf in map(self.draw, range(count)):
            _, lower, upper = fit_to(data, **options).predict().to_numpy().T
            found.append(np.mean(cdf(upper) - cdf(lower)))
        return np.array(found)


def fit_to(data, formula="y ~ x", **options):
    settings = {name: options.pop(name) for name in {"alpha", "method", "split"} & set(options)}
    return musci.MuSCI(formula, data, site="site", target=0, **options).fit(**settings)


@pytest.fixture(autouse=True)
def _numpy_may_not_warn():
    with np.errstate(divide="raise", over="raise", invalid="raise"):
        yield


@pytest.fixture(scope="session")
def stays():
    """Log-normal stays, log y = 2 + 0.7 x + N(0, 0.5^2), and the generator that drew them."""

    def draw(target=100, sites=4, rows=300, seed=0):
        rng = np.random.default_rng(seed)
        site = np.repeat(np.arange(sites), [target] + [rows] * (sites - 1))
        x = rng.uniform(-1, 1, len(site))
        y = np.exp(2 + 0.7 * x + 0.5 * rng.normal(size=len(site)))
        return pd.DataFrame({"site": site, "x": x, "y": y}), rng

    return draw


@pytest.fixture(scope="session")
def hospitals():
    return Hospitals


@pytest.fixture(scope="session")
def fitted():
    return fit_to


@pytest.fixture(scope="session")
def error():
    """Three Monte Carlo standard errors of a mean."""
    return lambda values: 3 * np.std(values, ddof=1, axis=0) / np.sqrt(len(values))
