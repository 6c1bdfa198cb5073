"""What an exchange costs beside a fit on one table: its rules on small groups, and one round.

``disclosure.csv`` has networks of six small hospitals. ``rounds.csv`` has a network from each set.
"""

from __future__ import annotations

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from musci import federate
from validation import holdout, runner
from validation.holdout import DataSet
from validation.risks import log_loss

SMALL_ROWS = (60, 150)
SMALL_KEPT = 40  # outcomes, which leave the smallest target 20 rows to be judged on
SMALL_SITES, MOST_SITES = 6, 10  # in a network
FEWEST_ROWS = 25  # a smaller site always declines
TURNS = {False: 4, True: 8}  # of a set's sites as the target; a log loss is the noisier
MEMORY, ALONE, FULL, SECOND = "one table", "target alone", "three rounds", "second round"
WRITERS = ("typical", "small", "unusual")


def writers(network: DataSet) -> dict[str, str]:
    """The sites of median and of least size, and the one whose covariates lie furthest out."""
    sites = network.data[network.site]
    by_size = sites.value_counts().sort_index().sort_values(kind="stable").index
    X = pd.DataFrame(network.X)
    distances = ((X - X.mean()) / X.std()).groupby(sites).mean().pow(2).sum(axis=1)
    chosen = by_size[len(by_size) // 2], by_size[0], distances.idxmax()
    return dict(zip(WRITERS, map(str, chosen), strict=True))


def exchange(network: DataSet, writer: str, home: Path, again: bool = False) -> Path:
    """A folder whose inbox has the plan and every site's reply."""
    rows = {str(site): own for site, own in network.data.groupby(network.site)}
    folders = {site: home / str(at) for at, site in enumerate(rows)}
    first, others = folders[writer], [site for site in rows if site != writer]
    federate.start(
        first, network.formula, rows[writer], target=writer, sources=others, everyone=True
    )
    for plan in ("plan.json", "plan-2.json")[: 1 + again]:
        if plan != "plan.json":
            federate.advance(first)
        for site, own in rows.items():
            reply = federate.answer(first / "outbox" / plan, own, folders[site], name=site)
            shutil.copy(reply, first / "inbox")
        shutil.copy(first / "outbox" / plan, first / "inbox")
    return shutil.copytree(first / "inbox", home / "reader" / "inbox").parent


def is_binary(dataset: DataSet) -> bool:
    return bool(np.isin(dataset.y, (0, 1)).all())


def replicate(
    network: DataSet, targets: list[str], kept: int, replications: int, seed: int
) -> pd.DataFrame:
    """A target's rows take the place of its own reply, so one set of replies serves every turn."""
    rows, chosen, binary = [], writers(network), is_binary(network)
    with tempfile.TemporaryDirectory() as home:
        folders = {kind: exchange(network, site, Path(home, kind)) for kind, site in chosen.items()}
        if binary:
            folders[SECOND] = exchange(network, chosen["typical"], Path(home, "second"), True)
        for target in targets:
            for _, hidden, judged in network.draws(target, replications, seed, kept):
                masked = network.without(hidden)
                fits = {
                    ALONE: network.model(masked, target, score="distribution").fit(method="target"),
                    MEMORY: network.model(masked, target).fit(),
                    # The exchange of three rounds gives these very numbers.
                    FULL: network.model(masked, target, min_cell=11).fit(),
                }
                for kind, folder in folders.items():
                    fits[kind] = federate.results(folder, masked[network.at(target)], name=target)
                for method, results in fits.items():
                    found = _judge(network.y[judged], results.predict(masked.iloc[judged]), binary)
                    rows.append({"target": target, "method": method} | found | _shares(results))
    return pd.DataFrame(rows).assign(set=network.name, binary=binary)


def _judge(y: np.ndarray, predicted: pd.DataFrame, binary: bool) -> dict[str, float]:
    found = holdout.judge(y, holdout.ends(predicted))
    loss = log_loss(y, predicted["prediction"].to_numpy()) if binary else found["interval_score"]
    return {"loss": loss, "coverage": found["coverage"]}


def _shares(results: Any) -> dict[str, float]:
    sources = results.sites.iloc[1:]
    return {
        "withheld": sources["note"].str.contains("withheld").mean(),
        "declined": sources["note"].str.contains("fewer than|too few|dominate").mean(),
    }


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """The loss is the interval score, or for two values the log loss. Targets count equally."""
    means = {name: (name, "mean") for name in ("coverage", "withheld", "declined")}
    table = rows.groupby(["binary", "set", "method"], sort=False).agg(
        sites=("target", "nunique"), **means
    )
    ratios = {n: holdout.relative(own, "loss", MEMORY) for n, own in rows.groupby("set")}
    table = table.reset_index()
    return table.join(pd.concat(ratios).rename("loss_ratio"), on=["set", "method"])


def main(argv: list[str] | None = None) -> None:
    parser = holdout.options(str(__doc__), replications=1)
    parser.add_argument("--small", default="ist_los", metavar="NAME", help="the set of small sites")
    args = parser.parse_args(argv)
    studies: dict[str, list[runner.Task]] = {"disclosure": [], "rounds": []}

    def add(study: str, dataset: DataSet, sites: list[str], **task: Any) -> None:
        network = replace(dataset, table=dataset.table[dataset.table[dataset.site].isin(sites)])
        studies[study].append({"network": network, "seed": args.seed} | task)

    def shuffled(sites: Any) -> list[str]:
        found: list[str] = runner.generator(args.seed).permutation(sorted(sites)).tolist()
        return found

    loaded = (holdout.load(parser, args, binary=binary) for binary in (False, True))
    datasets = {dataset.name: dataset for kind in loaded for dataset in kind}
    for dataset in datasets.values():
        turns = TURNS[is_binary(dataset)]
        targets = shuffled(dataset.sites())[:turns]
        sites = [*dict.fromkeys(targets + shuffled(dataset.sites(FEWEST_ROWS)))][:MOST_SITES]
        times = args.replications * (turns // len(targets) if len(datasets) > 1 else 1)
        add("rounds", dataset, sites, targets=targets, kept=holdout.KEPT, replications=times)
        if dataset.name == args.small or len(datasets) == 1:
            small = shuffled({*dataset.sites(SMALL_ROWS[0])} - {*dataset.sites(SMALL_ROWS[1] + 1)})
            for at in range(0, len(small) - SMALL_SITES + 1, SMALL_SITES):
                six, times = small[at : at + SMALL_SITES], 2 * args.replications
                add("disclosure", dataset, six, targets=six, kept=SMALL_KEPT, replications=times)
    for name, tasks in studies.items():
        if tasks:
            table = summarise(runner.run(replicate, tasks, args))
            runner.write(table, name, args, ["set"] if args.sets else None, show=True)


if __name__ == "__main__":
    main()
