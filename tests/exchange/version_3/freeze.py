"""Write the studies of format 3. Never run this once that format has been released."""

import shutil
import tempfile
from pathlib import Path

import pandas as pd

from musci import federate

HERE = Path(__file__).parent

if __name__ == "__main__":
    rows = dict(list(pd.read_csv(HERE.parent / "release_0_1" / "rows.csv").groupby("site")))
    for rounds in (1, 3):
        study = HERE / f"rounds-{rounds}"
        shutil.rmtree(study, ignore_errors=True)
        federate.start(
            study, "los ~ age + sex", rows["A"], target="A", sources=["B"], rounds=rounds
        )
        with tempfile.TemporaryDirectory() as site:
            for number in range(1, rounds + 1):
                request = study / "outbox" / f"request-{number}-B.json"
                shutil.copy(federate.answer(request, rows["B"], site), study / "inbox")
                federate.advance(study, rows["A"])
        shutil.rmtree(study / "review")
