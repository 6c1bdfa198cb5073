"""How release 0.2.0 (commit 1afdb19) wrote the studies beside this file. Never write them again.

Each folder has the files of a finished study, the numbers that it gave, and in ``waiting-N`` the
target's record and the sources' logs as they were while round N was out. The rows are made up.
Only the files' spacing was changed, to keep them small.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import musci
from musci import federate
from tests.files.release_0_2.freeze import squeeze, store

HERE = Path(__file__).parent
GAMMA = sm.families.Gamma(sm.families.links.Log())
MANY = {"target": "T", "sources": list("BCDEFGHI")}  # T has five outcomes
GAPS = {"groups": "patient", "missing": "keep", "within": "sex", "bounds": (0, 60)}
STUDIES = {
    # The ward 'burns' is rare at every source, so its numbers are withheld.
    "rare": ("los ~ age + sex + ward", {"sources": ["B", "C"]}),
    "rare_once": ("los ~ age + sex + ward", {"sources": ["B", "C"], "rounds": 1}),
    "unfinished": ("Surv(so_far, ended) ~ age + sex", {}),
    "unfinished_once": ("Surv(so_far, ended) ~ age + sex", {"rounds": 1}),
    "gaps": ("los ~ age + sbp", GAPS),
    "gaps_once": ("np.log1p(los) ~ age + sbp", GAPS | {"rounds": 1}),
    "glm": ("los ~ age + sex", {"learner": GAMMA, "scale": GAMMA}),
    "alone": ("los ~ age + sex", {"method": "target", "score": "distribution"}),
    "many": ("los ~ age", MANY),
    "cqr": ("los ~ age + sex", {"score": "cqr"}),
    "comparison": ("I(los > 6) ~ age + sex", {"rounds": 1}),
}
# To keep the tests quick, these are left half way in one round only; the rest in every round.
ONLY_ROUND = {"unfinished": 3, "gaps": 2, "glm": 3, "many": 3, "cqr": 2}


def simulate(rng, site, size, burns=0, outcomes=None):
    ward = rng.choice(["acute", "stroke"], size)
    ward[:burns] = "burns"
    patient = np.sort(rng.integers(0, size, size))
    age, sex = rng.integers(30, 90, size)[patient], rng.choice(["f", "m"], size)[patient]
    los = np.exp(0.5 + age / 50 + 0.3 * (sex == "m") + rng.normal(0, 0.4, size)).round(2)
    los[rng.random(size) < 0.2 if outcomes is None else np.arange(size) >= outcomes] = np.nan
    followed = rng.uniform(1, 25, size).round(2)
    sbp = np.where(rng.random(size) < 0.2, np.nan, rng.integers(100, 190, size))
    stays = {"los": los, "so_far": np.minimum(los, followed), "ended": 1 * (los <= followed)}
    columns = {"patient": patient, "age": age, "sex": sex, "ward": ward, "sbp": sbp}
    return pd.DataFrame({"site": site, **stays, **columns})


def choices(name):
    return {"target": "A", "sources": ["B"]} | STUDIES[name][1]


def start(name, study, rows):
    return federate.start(study, STUDIES[name][0], rows[choices(name)["target"]], **choices(name))


def answers(name, fit, new=None):
    """What a fit says of patients. It needs no rows but ``new``, so a loaded one can say it."""
    ongoing = new is not None and name.startswith("unfinished")
    found = {"predict": fit.predict(new, ongoing=ongoing), "sites": fit.sites}
    if name != "cqr":
        above = 0 if name == "comparison" else 6
        found["quantiles"] = fit.quantiles([0.1, 0.5, 0.9], new, ongoing=ongoing)
        found["probability"] = fit.probability(new, above=above, ongoing=ongoing).to_frame()
    return found


def diagnostics(fit):
    return {
        "target alone": fit.with_method("target").predict(),
        "leave_one_out": fit.leave_one_out(),
        "compare": fit.compare(),
        "evaluate": fit.evaluate(),
    }


def freeze(name, rows):
    home, kept, target = Path(tempfile.mkdtemp()), HERE / name, choices(name)["target"]
    study, status = home / target, start(name, home / target, rows)
    while not status.finished:
        ignore = shutil.ignore_patterns("inbox", "outbox", "review")
        if ONLY_ROUND.get(name, status.round) == status.round:
            shutil.copytree(home, kept / f"waiting-{status.round}", ignore=ignore)
        for site, request in status.waiting.items():
            shutil.copy(federate.answer(request, rows[site], home / site), study / "inbox")
        status = federate.advance(study, rows[target])
    shutil.copytree(study, kept / "finished", ignore=shutil.ignore_patterns("review"))
    fit = federate.results(study, rows[target])
    store(kept / "numbers.json", answers(name, fit) | diagnostics(fit))
    shutil.rmtree(home)


if __name__ == "__main__":
    assert musci.__version__ == "0.2.0"
    rng = np.random.default_rng(21)
    sites = [("A", 130, 26), ("B", 200, 4), ("C", 100, 6), ("T", 30, 0, 5)]
    sites += [(site, 60) for site in "DEFGHI"]
    pd.concat([simulate(rng, *site) for site in sites]).to_csv(HERE / "rows.csv", index=False)
    rows = dict(list(pd.read_csv(HERE / "rows.csv").groupby("site")))
    for name in STUDIES:
        freeze(name, rows)
    squeeze(HERE)
