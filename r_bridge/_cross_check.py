"""Run R's ``MuSCI()``, compat and the native estimator on the same data."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

import musci
from musci._base import MusciError, MusciWarning
from musci.compat import MuSCI
from musci.compat._function import INTERVALS
from r_bridge import _session
from r_bridge._report import Report, compare, largest_difference, limits

R_PACKAGES = ["SuperLearner", "glmnet", "quantreg", "dplyr"]
R_ARGUMENTS = {
    "y_name": "Y.name",
    "t_name": "T.name",
    "ps_library": "ps.Library",
    "m_library": "m.Library",
    "conf_score": "conf.score",
    "tgt_site_name": "tgt.site.name",
}
NATIVE_SCORES = {"ASR": "asr", "localASR": "local_asr", "CQR": "cqr"}


def cross_check(
    data_train: pd.DataFrame,
    data_test: pd.DataFrame,
    alpha: float = 0.1,
    conf_score: str = "ASR",
    y_name: str = "Y",
    t_name: str = "site",
    tgt_site_name: float = 1,
    ps_library: str | Sequence[str] = "SL.glm",
    m_library: str | Sequence[str] = "SL.glm",
    p1: float = 0.5,
    seed: int = 10012,
    *,
    source: str | os.PathLike[str] | None = None,
    tolerance: float = 1e-3,
    quiet: bool = False,
) -> Report:
    """Run R's ``MuSCI()`` and print how :func:`musci.compat.MuSCI` compares at each stage.

    compat is given the penalties that R cross-validated. The arguments up to ``seed`` are compat's.

    Parameters
    ----------
    source : path, optional
        The file ``MuSCI.R``. By default, the installed R package is used.
    tolerance : float
        The largest absolute difference that counts as a match. The split must be identical.
    quiet : bool
        Do not print the table.

    Returns
    -------
    Report
        ``passed`` is the verdict and ``table`` the comparison. ``seed_gap`` is the largest
        difference in a limit when compat is given the seed and no penalties.
    """
    if not isinstance(tolerance, Real) or not 0 <= tolerance < np.inf:
        raise MusciError(f"tolerance={tolerance!r} is not usable. Give a non-negative number.")
    call: dict[str, Any] = {
        "alpha": alpha,
        "conf_score": conf_score,
        "y_name": y_name,
        "t_name": t_name,
        "tgt_site_name": tgt_site_name,
        "ps_library": ps_library,
        "m_library": m_library,
        "p1": p1,
        "seed": seed,
    }
    code = None if source is None else _session.read_source(source)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MusciWarning)
        start = time.perf_counter()
        from_seed = MuSCI(data_train, data_test, **call)  # first, for its checks of the input
        middle = time.perf_counter()
        recorded = run_r(data_train, data_test, call, code)
        seconds = {"R": time.perf_counter() - middle, "compat": middle - start}
        penalties = [{k: v[0] for k, v in entry.items()} for entry in recorded["cv_glmnet"]]
        table = compare(
            recorded, MuSCI(data_train, data_test, **call, penalties=penalties), tolerance
        )
        notes = [str(warning.message) for warning in caught]
        caught.clear()
        try:
            native = _native(data_train, data_test, call)
        except MusciError as error:
            native = {}
            notes.append(f"native gave no answer: {error}")
        notes += [f"native: {warning.message}" for warning in caught]
    table = table.reindex(list(dict.fromkeys([*table.index, *native]))).fillna({"verdict": ""})
    table["native"] = pd.Series(native, dtype=float)
    gap = max(
        largest_difference(limits(recorded["returned"][key]), limits(from_seed[key]))
        for key in INTERVALS
    )
    report = Report(table, gap, seconds, list(dict.fromkeys(notes)))
    if not quiet:
        print(report)
    return report


def run_r(train: pd.DataFrame, test: pd.DataFrame, call: dict[str, Any], code: str | None) -> Any:
    """R's return value, split, penalties and intermediate values."""

    def columns(data: pd.DataFrame, names: pd.Index) -> dict[str, Any]:
        return {str(name): data[name].to_numpy(dtype=float, na_value=np.nan) for name in names}

    labels = {key: str(call[key]) for key in ("y_name", "t_name")}
    call = call | labels | {"tgt_site_name": float(call["tgt_site_name"])}
    recorded, _ = _session.call(
        "capture_musci",
        packages=R_PACKAGES + (["MuSCI"] if code is None else []),
        train=columns(train, train.columns),
        test=columns(test, train.columns[train.columns.astype(str) != labels["t_name"]]),
        arguments={R_ARGUMENTS.get(key, key): value for key, value in call.items()},
        code=code,
    )
    return recorded


def _native(train: pd.DataFrame, test: pd.DataFrame, call: dict[str, Any]) -> dict[str, float]:
    """Thresholds and mean widths: the paper's methods on one split, then the default method."""
    covariates = train.columns.drop([call["y_name"], call["t_name"]])
    # Names that any formula can hold.
    terms = {name: f"x{j}" for j, name in enumerate(covariates, start=1)}
    names = terms | {call["y_name"]: "y", call["t_name"]: "site"}
    new = test.loc[test[call["y_name"]].isna(), covariates].rename(columns=terms)
    model = musci.MuSCI(
        "y ~ " + " + ".join(terms.values()),
        train.rename(columns=names),
        site="site",
        target=call["tgt_site_name"],
        score=NATIVE_SCORES[call["conf_score"]],
    )
    options = {"alpha": call["alpha"], "random_state": abs(call["seed"])}
    paper = model.fit(method="fed2", split=call["p1"], **options)
    fits = {
        (f"threshold, {name}", key): paper.with_method("pooled" if name == "pool" else name)
        for key, name in INTERVALS.items()
    }
    fits["threshold, adaptive", "PI, adaptive"] = model.fit(**options)
    values = {}
    for (threshold_stage, width_stage), results in fits.items():
        intervals = results.predict(new)
        values[threshold_stage] = results.threshold
        values[width_stage] = (intervals["upper"] - intervals["lower"]).mean()
    return values
