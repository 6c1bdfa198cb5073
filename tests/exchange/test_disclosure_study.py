import pandas as pd

from validation import disclosure


def test_the_study_runs_on_a_file(tmp_path, hospitals):
    hospitals.dropna().groupby("hospital").head(110).query("hospital != 'H03'").to_csv(
        tmp_path / "stays.csv", index=False
    )
    options = ["--formula", "los ~ age + severity", "--site", "hospital", "--replications", "1"]
    places = ["--jobs", "1", "--cache", str(tmp_path / "cache"), "--results", str(tmp_path)]
    disclosure.main([str(tmp_path / "stays.csv"), *options, *places])
    for name in ("disclosure", "rounds"):
        table = pd.read_csv(tmp_path / f"{name}.csv", index_col="method")
        assert table["sites"].tolist() == [2] * 4
        assert table.loc[["one round", "three rounds"], "score_ratio"].between(0.95, 1.05).all()
