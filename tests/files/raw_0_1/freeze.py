"""How release 0.1.0 (commit cde40a1) wrote the files beside this one. Never write them again.

It took byte strings and R's integer NA as they stood. Each study waits for its second replies.
"""

import shutil
import tempfile
from pathlib import Path

import pandas as pd

import musci
from musci import federate

HERE = Path(__file__).parent
FORMULA = "los ~ center(age) + sex + C(ward)"
R_NA = -(2**31)


def rows(kind):
    data = pd.read_csv(HERE.parents[1] / "exchange" / "release_0_1" / "rows.csv")
    data["ward"] = data["ward"].replace("burns", "acute")
    if kind == "bytes":
        data["sex"] = data["sex"].mask(data.index % 6 == 0, "")
        return data.assign(**{n: [v.encode() for v in data[n]] for n in ("site", "sex", "ward")})
    ward = (data["ward"] == "acute").astype(int)
    if kind == "r_level":
        return data.assign(ward=ward.mask(data.index % 5 == 0, R_NA))
    return data.assign(ward=ward, los=data["los"].mask(data.index % 6 == 1, R_NA))


def finish(study, data):
    status = federate.status(study)
    while not status.finished:
        for site, request in status.waiting.items():
            folder = study.parent / str(site).strip("b'")
            shutil.copy(federate.answer(request, data, folder), study / "inbox")
        status = federate.advance(study, data)
    return federate.results(study, data)


def freeze(kind, data):
    home, (target, *sources) = Path(tempfile.mkdtemp()), data["site"].unique()
    choices = {"site": "site", "target": target}
    status = federate.start(home / "A", FORMULA, data, sources=sources, method="fed2", **choices)
    for site, request in status.waiting.items():
        reply = federate.answer(request, data, home / str(site).strip("b'"))
        shutil.copy(reply, home / "A" / "inbox")
    federate.advance(home / "A", data)
    shutil.copytree(home, HERE / kind, ignore=shutil.ignore_patterns("outbox"))
    shutil.copytree(home / "A/outbox", HERE / kind / "A/outbox")
    finish(home / "A", data).predict().to_csv(HERE / kind / "study.csv")
    results = musci.MuSCI(FORMULA, data, **choices).fit()
    results.save(HERE / kind / "fit.json")
    results.predict().to_csv(HERE / kind / "fit.csv")


if __name__ == "__main__":
    for kind in ("bytes", "r_level", "r_outcome"):
        freeze(kind, rows(kind))
