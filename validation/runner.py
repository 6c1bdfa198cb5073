"""Run a study's tasks in parallel, keeping each result so that a stopped run can resume."""

from __future__ import annotations

import argparse
import hashlib
import warnings
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config
from tqdm import tqdm

import musci

HERE = Path(__file__).parent
RESULTS = HERE / "results"
PAPER_SCORES = ("asr", "local_asr", "cqr")
DEFAULT_SCORE = "distribution"
SCORES = (*PAPER_SCORES, DEFAULT_SCORE)
Task = dict[str, Any]


def options(description: str, replications: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--seed", type=int, default=2024)
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: every core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    parser.add_argument("--cache", type=Path, default=HERE / ".cache", help="finished tasks")
    parser.add_argument("--results", type=Path, default=RESULTS, help="where the CSV goes")
    return parser


def generator(*key: Any) -> np.random.Generator:
    """A stream that depends on the key alone, whichever worker asks and whenever."""
    return np.random.default_rng([zlib.crc32(str(part).encode()) for part in key])


def chunks(count: int, size: int) -> list[range]:
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def run(
    function: Callable[..., pd.DataFrame],
    tasks: Sequence[Task],
    args: argparse.Namespace,
    depends_on: Sequence[str] | None = None,
) -> pd.DataFrame:
    """All tasks' rows. Results are kept under the code's fingerprint, so none is ever stale.

    A function that does not call musci names the files that it ``depends_on`` besides its own.
    """
    folder = args.cache / _fingerprint(function, depends_on)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{_digest(task)}.parquet" for task in tasks]
    pending = [(task, path) for task, path in zip(tasks, paths, strict=True) if not path.exists()]
    with _backend(args.scheduler):
        done = Parallel(args.jobs, return_as="generator")(
            delayed(_quietly)(function, task) for task, _ in pending
        )
        bar = tqdm(done, total=len(tasks), initial=len(tasks) - len(pending), disable=None)
        for at, rows in enumerate(bar):
            partial = pending[at][1].with_suffix(".partial")
            rows.to_parquet(partial)
            partial.replace(pending[at][1])
    return pd.concat(map(pd.read_parquet, paths), ignore_index=True)


def write(
    table: pd.DataFrame,
    name: str,
    args: argparse.Namespace,
    keys: list[str] | None = None,
    *,
    show: bool = False,
) -> None:
    """Write a study's CSV file. With ``keys``, rows there that were not run again are kept."""
    if show:
        print(f"{name}\n{table.round(3).to_string(index=False)}")
    path = args.results / f"{name}.csv"
    if keys and path.exists():
        old = pd.read_csv(path)
        again = old.set_index(keys).index.isin(table.set_index(keys).index)
        table = pd.concat([old[~again], table]) if not again.all() else table
    args.results.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False, float_format="%.5g")


def scoring(score: str) -> dict[str, Any]:
    """The model's options for a score. Left unnamed, the default gives other methods their own."""
    return {} if score == DEFAULT_SCORE else {"score": score}


def _quietly(function: Callable[..., pd.DataFrame], task: Task) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", musci.MusciWarning)  # the studies provoke these
        return function(**task)


def _backend(scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    from distributed import Client

    stack = ExitStack()
    stack.enter_context(Client(scheduler))
    stack.enter_context(parallel_config(backend="dask"))
    return stack


def _digest(task: Task) -> str:
    return hashlib.sha256(repr(task).encode()).hexdigest()[:20]


def _fingerprint(function: Callable[..., pd.DataFrame], depends_on: Sequence[str] | None) -> str:
    study, digest = Path(function.__code__.co_filename), hashlib.sha256()
    if depends_on is None:
        package = sorted(Path(musci.__file__).parent.rglob("*.py"))
        paths = [*package, *sorted(p for p in HERE.glob("*.py") if "report" not in p.stem)]
    else:
        paths = [study, *map(Path, depends_on)]
    for path in paths:
        digest.update(path.read_bytes())
    return f"{study.stem}-{function.__name__}-{digest.hexdigest()[:12]}"
