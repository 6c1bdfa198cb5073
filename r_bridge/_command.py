"""``musci parity``. The numerical libraries and R load only once the arguments are read."""

from __future__ import annotations

import argparse

from musci._cli.options import FILE, Parser, read_options


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        allow_abbrev=True,
        prog="musci parity",
        description="Run R's MuSCI() on your data and compare musci.compat with it at each stage.",
        epilog="Exit status: 0 if every stage matches, 1 on a mismatch, 2 if the check cannot run.",
    )
    add = parser.add_argument
    add("train", metavar="TRAIN", help="R's data.train: covariates, outcome and site")
    add("test", metavar="TEST", help="R's data.test: target rows, some without an outcome")
    add("--outcome", required=True, metavar="COLUMN", help="R's Y.name")
    add("--site", required=True, metavar="COLUMN", help="R's T.name")
    add("--target", required=True, type=float, metavar="NUMBER", help="R's tgt.site.name")
    add("--score", default="ASR", choices=["ASR", "localASR", "CQR"], help="default: ASR")
    add("--alpha", default=0.1, type=float, help="default: 0.1")
    add("--p1", default=0.5, type=float, help="share in the first fold; default: 0.5")
    add("--seed", default=10012, type=int, help="default: 10012")
    add("--ps-library", default=["SL.glm"], nargs="+", metavar="NAME", help="default: SL.glm")
    add("--m-library", default=["SL.glm"], nargs="+", metavar="NAME", help="default: SL.glm")
    add("--source", metavar="FILE", help="MuSCI.R, if the R package is not installed")
    add("--tolerance", default=1e-3, type=float, help="largest difference allowed; default: 0.001")
    add("--na-values", **FILE["na-values"])
    return parser


def main(argv: list[str]) -> int:
    """Print the comparison, and return 1 if any stage differs."""
    options = _parser().parse_args(argv)

    from musci._tables.frames import to_frame
    from musci._tables.reading import load_table
    from r_bridge._cross_check import cross_check

    reading = read_options(options)
    train, test = (
        to_frame(load_table(path, reading)).reset_index(drop=True)
        for path in (options.train, options.test)
    )
    report = cross_check(
        train,
        test,
        alpha=options.alpha,
        conf_score=options.score,
        y_name=options.outcome,
        t_name=options.site,
        tgt_site_name=options.target,
        ps_library=options.ps_library,
        m_library=options.m_library,
        p1=options.p1,
        seed=options.seed,
        source=options.source,
        tolerance=options.tolerance,
    )
    return 0 if report.passed else 1
