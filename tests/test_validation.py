"""The studies run, resume, and are what the docs' tables say."""

import pandas as pd
import pytest
from distributed import LocalCluster
from pandas.testing import assert_frame_equal

import musci
from validation import misleading, paper, real_data, report, runner


def places(folder):
    return ["--cache", str(folder / "cache"), "--results", str(folder)]


def test_a_study_resumes_and_gives_the_same_on_a_cluster(tmp_path, monkeypatch):
    study = ["--replications", "2", "--only", "noise 0.5", "2 sites"]

    def run(folder, *more):
        misleading.main([*study, *places(folder), *more])
        return pd.read_csv(folder / "misleading.csv")

    expected = run(tmp_path / "here", "--jobs", "1")
    assert len(expected) == 12
    workers = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **workers) as cluster:
        assert_frame_equal(
            run(tmp_path / "far", "--scheduler", cluster.scheduler_address), expected
        )
    monkeypatch.setattr(misleading, "simulate", None)  # nothing may be left to compute
    assert_frame_equal(run(tmp_path / "here", "--jobs", "1"), expected)


def test_a_replication_of_the_papers_study():
    scenario = {name: levels[0] for name, levels in paper.FACTORS.items()}
    assert len(paper.new_rows("homoscedastic", 0)) == paper.JUDGED
    rows = paper.replicate(scenario, range(1), 0)
    assert rows["method"].tolist() == [*paper.PUBLISHED_METHODS, "adaptive"]
    assert rows["coverage"].between(0.75, 0.99).all()


def test_the_real_data_study_on_a_file(tmp_path):
    data = musci.datasets.hospital_network().query("hospital in ['H01', 'H06']")
    data.to_csv(tmp_path / "stays.csv", index=False)
    options = ["--formula", "los ~ age + severity", "--site", "hospital", "--replications", "1"]
    real_data.main([str(tmp_path / "stays.csv"), *options, "--jobs", "1", *places(tmp_path)])
    table = pd.read_csv(tmp_path / "real_stays.csv", index_col=0)
    assert table["sites"].tolist() == [2] * 6
    assert table.loc["mapie target", "score_ratio"] == 1
    assert table["coverage"].between(0.7, 1).all()


@pytest.mark.parametrize("page", report.PAGES, ids=lambda page: page.name)
def test_the_docs_tables_are_those_of_the_results(page):
    written = page.read_text("utf-8")
    assert "<!-- table" in written
    assert written == report.filled(written, runner.RESULTS)
