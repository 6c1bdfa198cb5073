import gc
import os
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings
from scipy.special import expit

import musci

# Test workers and the processes they start would otherwise fight over BLAS threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    phases=[Phase.explicit, Phase.generate],  # shrinking a failing fit takes minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare every later garbage collection a walk through all that the tests have imported."""
    gc.freeze()


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter):
    """One line for all the R tests that were skipped, in place of a line for each."""
    skipped = terminalreporter.stats.get("skipped", [])
    needs_r = [report for report in skipped if report.nodeid.startswith("tests/r_bridge/")]
    if not needs_r:
        return (yield)
    terminalreporter.stats["skipped"] = [report for report in skipped if report not in needs_r]
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in needs_r)
    reason = " ".join(reasons.most_common(1)[0][0].split())
    terminalreporter.write_line(f"{len(needs_r)} R tests were skipped. {reason}", yellow=True)
    try:
        return (yield)
    finally:
        terminalreporter.stats["skipped"] = skipped  # for the closing count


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
