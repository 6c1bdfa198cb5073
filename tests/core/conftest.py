import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import musci


def simulate(sizes=(200, 200, 200), seed=0, noise=1.0):
    """Sites A, B, ...; about half of the outcomes are missing at random."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    x, z = rng.normal(0.2 * site, 1), rng.uniform(1, 3, len(site))
    group = rng.choice(["a", "b", "c"], len(site))
    error = rng.normal(size=len(site)) * np.where(site > 0, noise, 1)
    y = 20 + site + 2 * x + z + (group == "b") + error
    y[rng.random(len(site)) < expit(0.5 * x)] = np.nan
    labels = np.array(list("ABCDEFGHIJ"))[site]
    return pd.DataFrame({"site": labels, "x": x, "z": z, "group": group, "y": y})


@pytest.fixture(scope="session")
def network():
    return simulate


@pytest.fixture
def data():
    return simulate()


@pytest.fixture(scope="session")
def fit():
    """Fit in one call; each keyword goes to the model or to fit(), whichever takes it."""

    def call(data, formula="y ~ x + z + group", **options):
        names = {"alpha", "method", "folds", "split", "random_state", "n_jobs"}
        settings = {name: options.pop(name) for name in names & set(options)}
        options = {"site": "site", "target": "A"} | options
        return musci.MuSCI(formula, data, **options).fit(**settings)

    return call
