import pandas as pd

from validation import disclosure


def test_the_study_runs_on_a_file(tmp_path, hospitals):
    rows = hospitals.dropna().groupby("hospital").head(110).query("hospital != 'H03'")
    rows[:-20].to_csv(tmp_path / "stays.csv", index=False)  # one site is large enough for a turn
    options = ["--formula", "los ~ age + severity", "--site", "hospital"]
    places = ["--jobs", "1", "--cache", str(tmp_path / "cache"), "--results", str(tmp_path)]
    disclosure.main([str(tmp_path / "stays.csv"), *options, *places])
    table = pd.read_csv(tmp_path / "rounds.csv", index_col="method")
    assert table["sites"].tolist() == [1] * 6
    assert table.loc[[*disclosure.WRITERS, disclosure.FULL], "loss_ratio"].between(0.95, 1.05).all()
