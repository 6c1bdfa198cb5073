"""How release 0.2.0 (commit 1afdb19) saved the fits beside this file. Never write them again.

``NAME.json`` is a saved fit, and ``NAME.numbers.json`` what it gave for the rows of ``new.csv``
once it was loaded. The rows are made up. Only the files' spacing was changed, to keep them small.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose

import musci

HERE = Path(__file__).parent
GAMMA = sm.families.Gamma(sm.families.links.Log())
# The formula, the model's options, and the value whose chance is asked for.
FITS = {
    "one_target": ("los ~ age + sex + ward", {}, 6),
    "every_site": ("los ~ age + sex", {"target": None}, 6),
    "transformed": ("np.log1p(los) ~ center(age) + sex", {}, 6),
    "whole_days": ("days ~ age + sex", {}, 6),
    "many_zeros": ("cost ~ age + sex", {}, 0),
    "zero_or_one": ("died ~ age + sex", {}, 0),
    "comparison": ("I(los > 6) ~ age + sex", {"score": "cqr"}, None),
    "unfinished": ("Surv(so_far, ended) ~ age + sex", {}, 6),
    "within": ("los ~ age", {"within": "sex"}, 6),
    "glm": ("los ~ age + sex", {"learner": GAMMA, "scale": GAMMA}, 6),
    "upper": ("los ~ age + sex", {"side": "upper"}, 6),
}


def simulate(rng, site, size, missing=0.25):
    age, sex = rng.integers(30, 90, size), rng.choice(["f", "m"], size)
    los = np.exp(0.5 + age / 50 + 0.3 * (sex == "m") + rng.normal(0, 0.4, size)).round(2)
    followed = rng.uniform(1, 25, size).round(2)
    outcomes = {
        "los": los,
        "days": np.ceil(los),
        "cost": (np.maximum(los - 6, 0) * 130).round(2),
        "died": 1.0 * (rng.random(size) < (age - 25) / 100),
        "so_far": np.minimum(los, followed),
        "ended": 1.0 * (los <= followed),
    }
    rows = pd.DataFrame(outcomes)
    rows[rng.random(size) < missing] = np.nan
    return rows.assign(site=site, age=age, sex=sex, ward=rng.choice(["acute", "stroke"], size))


def numbers(name, fit, new):
    """Each answer of a loaded fit, as a table."""
    every, above = name == "every_site", FITS[name][2]
    new = new if every else new[new["site"] == "A"]
    found = {
        "predict": fit.predict(new),
        "predict at 0.2": fit.predict(new, alpha=0.2),
        "sensitivity": (fit["A"] if every else fit).sensitivity([1.5], new[new["site"] == "A"]),
        "evaluate": fit.evaluate(new),
        "sites": fit.sites,
    }
    for ongoing in [] if above is None else [False, True] if name == "unfinished" else [False]:
        when = " ongoing" * ongoing
        found[f"predict{when}"] = fit.predict(new, ongoing=ongoing)
        found[f"quantiles{when}"] = fit.quantiles([0.1, 0.5, 0.9], new, ongoing=ongoing)
        found[f"probability{when}"] = fit.probability(new, above=above, ongoing=ongoing).to_frame()
    return found


def as_columns(table):
    """The index and the columns of numbers. Words may be improved, so they are not frozen."""
    columns = table.select_dtypes("number").items()
    values = {str(name): own.to_numpy(float, na_value=np.nan).tolist() for name, own in columns}
    return {"index": list(map(str, table.index)), "columns": values}


def store(path, tables):
    lines = [f"{json.dumps(name)}: {json.dumps(as_columns(t))}" for name, t in tables.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def squeeze(folder):
    """Take out the indentation, which no checksum covers."""
    for path in folder.rglob("*.json"):
        if "checksum" in (document := json.loads(path.read_bytes())):
            path.write_text(json.dumps(document, separators=(",", ":")) + "\n")


def require_stored(path, tables):
    """A later release may add a column to a table, but not change or lose one."""
    stored = json.loads(path.read_text())
    for name, table in tables.items():
        found = as_columns(table)
        assert found["index"] == stored[name]["index"], name
        for column, values in stored[name]["columns"].items():
            where = f"{name}, {column}"
            assert_allclose(found["columns"][column], values, rtol=1e-9, atol=1e-9, err_msg=where)


if __name__ == "__main__":
    assert musci.__version__ == "0.2.0"
    rng = np.random.default_rng(20)
    data = pd.concat([simulate(rng, *site) for site in [("A", 160), ("B", 140), ("C", 120)]])
    new = pd.concat([simulate(rng, *site, missing=0) for site in [("A", 16), ("B", 6)]])
    new.to_csv(HERE / "new.csv", index=False)
    data, new = data.reset_index(drop=True), pd.read_csv(HERE / "new.csv")
    for name, (formula, options, _) in FITS.items():
        rows = data[data["site"] != "C"] if name == "every_site" else data
        model = musci.MuSCI(formula, rows, site="site", **{"target": "A"} | options)
        model.fit().save(HERE / f"{name}.json")
        store(HERE / f"{name}.numbers.json", numbers(name, musci.load(HERE / f"{name}.json"), new))
    squeeze(HERE)
