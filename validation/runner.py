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
    function: Callable[..., pd.DataFrame], tasks: Sequence[Task], args: argparse.Namespace
) -> pd.DataFrame:
    """All tasks' rows. Results are kept under the code's fingerprint, so none is ever stale."""
    folder = args.cache / _fingerprint(Path(function.__code__.co_filename))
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


def write(table: pd.DataFrame, name: str, args: argparse.Namespace) -> None:
    args.results.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.results / f"{name}.csv", index=False, float_format="%.5g")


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
    parts = [
        pd.util.hash_pandas_object(value).tolist() if isinstance(value, pd.DataFrame) else value
        for value in task.values()
    ]
    return hashlib.sha256(repr([list(task), parts]).encode()).hexdigest()[:20]


def _fingerprint(study: Path) -> str:
    digest = hashlib.sha256()
    package = sorted(Path(musci.__file__).parent.rglob("*.py"))
    for path in [*package, *sorted(HERE.glob("*.py"))]:
        digest.update(path.read_bytes())
    return f"{study.stem}-{digest.hexdigest()[:12]}"
