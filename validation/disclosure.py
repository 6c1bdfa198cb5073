"""What an exchange costs beside a fit on one table: its rules on small groups, and one round.

``disclosure.csv`` has networks of six small hospitals. ``rounds.csv`` has each set's large sites.
"""

from __future__ import annotations

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from musci import federate
from validation import holdout, runner
from validation.holdout import DataSet

SMALL_ROWS = (60, 150)
SMALL_KEPT = 40  # outcomes, which leave the smallest target 20 rows to be judged on
SOURCES = 5
MOST_SMALL_TARGETS = 28
MOST_LARGE_TARGETS = 4  # of a set: a study is played out in files, which takes a second
LEAST_GAIN = 0.02  # a share of a smaller gain would be mostly noise
MEMORY, ALONE = "one table", "target alone"


def in_one_round(dataset: DataSet, masked: pd.DataFrame, target: str) -> Any:
    rows = {str(site): own for site, own in masked.groupby(dataset.site)}
    sources = [site for site in rows if site != target]
    with tempfile.TemporaryDirectory() as home:
        study = Path(home, "study")
        status = federate.start(
            study, dataset.formula, rows[target], target=target, sources=sources, rounds=1
        )
        for at, (site, request) in enumerate(status.waiting.items()):
            shutil.copy(federate.answer(request, rows[site], Path(home, str(at))), study / "inbox")
        return federate.results(study, rows[target])


def replicate(
    dataset: DataSet, target: str, others: list[str], kept: int, replications: int, seed: int
) -> pd.DataFrame:
    sources = runner.generator(seed, target).permutation(others)[:SOURCES]
    members = dataset.table[dataset.site].isin([target, *sources])
    network, rows = replace(dataset, table=dataset.table[members]), []
    for _, hidden, judged in network.draws(target, replications, seed, kept):
        masked = network.without(hidden)
        fits = {
            ALONE: network.model(masked, target, score="distribution").fit(method="target"),
            MEMORY: network.model(masked, target).fit(),
            # The exchange of three rounds gives these very numbers.
            "three rounds": network.model(masked, target, min_cell=11).fit(),
            "one round": in_one_round(network, masked, target),
        }
        for method, results in fits.items():
            ends = holdout.ends(results.predict(masked.iloc[judged]))
            notes = results.sites["note"].drop(target)
            shares = {
                "withheld": notes.str.contains("withheld").mean(),
                "declined": notes.str.contains("fewer than|too few|dominate").mean(),
            }
            rows.append({"method": method, **holdout.judge(network.y[judged], ends), **shares})
    return pd.DataFrame(rows).assign(set=dataset.name, target=target)


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """With a last block for all the sets together, in which each counts equally."""
    table = holdout.summarise_by(rows, ["set"], MEMORY)
    table = table[["set", "method", "sites", "coverage", "score_ratio"]]
    shares = rows.groupby(["set", "method"])[["withheld", "declined"]].mean()
    table = table.join(shares, on=["set", "method"])
    if table["set"].nunique() > 1:
        means = dict.fromkeys(table.columns[2:], "mean") | {"sites": "sum"}
        table = pd.concat([table, table.groupby("method", as_index=False).agg(means)])
        table = table.fillna({"set": "all"}).reset_index(drop=True)
    alone = table["set"].map(table[table["method"] == ALONE].set_index("set")["score_ratio"])
    gain = (alone - 1).where(alone > 1 + LEAST_GAIN)
    return table.assign(gain_kept=(alone - table["score_ratio"]) / gain)


def main(argv: list[str] | None = None) -> None:
    parser = holdout.options(str(__doc__), replications=2)
    parser.add_argument("--small", default="ist_los", metavar="NAME", help="the set of small sites")
    args = parser.parse_args(argv)
    studies: dict[str, list[runner.Task]] = {"disclosure": [], "rounds": []}

    def add(study: str, dataset: DataSet, targets: list[str], pool: list[str], kept: int) -> None:
        most = MOST_LARGE_TARGETS if study == "rounds" else MOST_SMALL_TARGETS
        for target in runner.generator(args.seed).permutation(targets)[:most].tolist():
            if others := [site for site in pool if site != target]:
                task = {"dataset": dataset, "target": target, "others": others, "kept": kept}
                studies[study].append(task | {"replications": args.replications, "seed": args.seed})

    datasets = holdout.load(parser, args)
    for dataset in datasets:
        add("rounds", dataset, dataset.sites(), dataset.sites(SMALL_ROWS[0]), holdout.KEPT)
        if dataset.name == args.small or len(datasets) == 1:
            small = sorted({*dataset.sites(SMALL_ROWS[0])} - {*dataset.sites(SMALL_ROWS[1] + 1)})
            add("disclosure", dataset, small, small, SMALL_KEPT)
    for name, tasks in studies.items():
        if tasks:
            runner.write(summarise(runner.run(replicate, tasks, args)), name, args, show=True)


if __name__ == "__main__":
    main()
