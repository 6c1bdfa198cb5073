import json
import os
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from musci._base import MusciError
from r_bridge import _session

RECORDINGS = Path(__file__).parent / "recordings"


@pytest.fixture(scope="session")
def recording():
    """Load a recording: its tables, its arguments under their Python names, and R's values."""

    def load(name="three_sites", score="ASR"):
        folder = RECORDINGS / name
        values = json.loads((folder / f"{score}.json").read_text())
        call = {key.lower().replace(".", "_"): value for key, value in values["call"].items()}
        train, test = (pd.read_csv(folder / f"{part}.csv") for part in ("train", "test"))
        return SimpleNamespace(folder=folder, train=train, test=test, call=call, values=values)

    return load


@pytest.fixture(scope="session")
def r():
    """Evaluate R code with some variables set; skip the test, saying why, if R cannot."""

    def evaluate(code, packages=(), **variables):
        try:
            _session.call("evaluate", packages=packages, code="NULL")
        except MusciError as error:
            # Where R is promised, a broken install must not pass as a row of skips.
            if os.environ.get("MUSCI_REQUIRE_R") and not {"SuperLearner", "MuSCI"} & {*packages}:
                raise
            pytest.skip(str(error))
        return _session.call("evaluate", packages=packages, code=code, **variables)[0]

    evaluate("NULL")
    return evaluate


@pytest.fixture(scope="session")
def r_source(r):
    """The path of MuSCI.R, with the packages it needs installed."""
    if not os.environ.get("MUSCI_R_SOURCE"):
        pytest.skip("Set MUSCI_R_SOURCE to the path of R's MuSCI.R.")
    r("NULL", ["SuperLearner", "glmnet", "quantreg", "dplyr"])
    return Path(os.environ["MUSCI_R_SOURCE"])
