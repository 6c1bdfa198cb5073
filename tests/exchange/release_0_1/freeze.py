"""How release 0.1.0 (commit cde40a1) wrote the studies beside this file. Never write them again.

Each folder has the files of a finished study, the intervals that it gave, and in ``waiting-N`` the
target's record and the sources' logs as they were while round N was out. The rows are made up.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from musci import federate

HERE = Path(__file__).parent
STUDIES = {
    "adaptive": ("np.log1p(los) ~ center(age) + sex", "adaptive"),
    "fed2": ("los ~ age + sex + ward", "fed2"),
    # Every source withholds the ward 'burns', so the slopes sent for it are rounding noise.
    "noisy": ("los ~ age + ward + sex + sbp", "adaptive"),
}


def simulate(rng, site, size, burns):
    ward = rng.choice(["acute", "stroke"], size)
    ward[:burns] = "burns"
    age, sex = rng.integers(30, 90, size), rng.choice(["f", "m"], size)
    los = np.exp(0.5 + age / 50 + 0.3 * (sex == "m") + rng.normal(0, 0.4, size)).round(2)
    los[rng.random(size) < 0.25] = np.nan
    columns = {"age": age, "sex": sex, "ward": ward, "sbp": rng.integers(100, 190, size)}
    return pd.DataFrame({"site": site, "los": los, **columns})


def freeze(name, formula, method, rows):
    home, kept = Path(tempfile.mkdtemp()), HERE / name
    study = home / "A"
    choices = {"target": "A", "sources": ["B", "C"], "method": method}
    status = federate.start(study, formula, rows["A"], **choices)
    while not status.finished:
        ignore = shutil.ignore_patterns("inbox", "outbox")
        shutil.copytree(home, kept / f"waiting-{status.round}", ignore=ignore)
        for site, request in status.waiting.items():
            shutil.copy(federate.answer(request, rows[site], home / site), study / "inbox")
        status = federate.advance(study, rows["A"])
    shutil.copytree(study, kept / "finished")
    federate.results(study, rows["A"]).predict().to_csv(kept / "intervals.csv")


if __name__ == "__main__":
    rng = np.random.default_rng(3)
    sites = [("A", 110, 24), ("B", 90, 4), ("C", 100, 6)]
    pd.concat([simulate(rng, *site) for site in sites]).to_csv(HERE / "rows.csv", index=False)
    rows = dict(list(pd.read_csv(HERE / "rows.csv").groupby("site")))
    for name, (formula, method) in STUDIES.items():
        freeze(name, formula, method, rows)
