import os
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

# Test workers and the processes they start would otherwise fight over BLAS threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter):
    """One line for all the R tests that were skipped, in place of a line for each."""
    skipped = terminalreporter.stats.get("skipped", [])
    needs_r = [report for report in skipped if report.nodeid.startswith("tests/r/")]
    if not needs_r:
        return (yield)
    terminalreporter.stats["skipped"] = [report for report in skipped if report not in needs_r]
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in needs_r)
    reason = " ".join(reasons.most_common(1)[0][0].split())
    terminalreporter.write_line(f"{len(needs_r)} R tests were skipped. {reason}", yellow=True)
    try:
        return (yield)
    finally:
        terminalreporter.stats["skipped"] = skipped  # for the closing count
