from musci._results.digest import merged

SITES = ["A", "B", "C", "D"]


def test_figures_that_differ_become_ranges():
    said = {
        "A": ["The target 'A' has 1 outcome, at alpha = 0.1."],
        "B": ["The target 'B' has 1,200 outcomes, at alpha = 0.1."] * 2,
        "C": ["The target 'C' has 30 outcomes, at alpha = 0.1."],
    }
    assert merged(said, SITES) == [
        "At every site but D: The target has 1 to 1,200 outcomes, at alpha = 0.1."
    ]


def test_names_levels_and_rows_are_not_figures():
    for one, other in [("x1 is", "x2 is"), ("ward '1'", "ward '2'"), ("in row 7,", "in row 8,")]:
        assert merged({"A": [one], "B": [other]}, SITES) == [f"At A: {one}", f"At B: {other}"]
