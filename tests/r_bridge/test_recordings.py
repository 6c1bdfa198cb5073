"""compat against what R returned, and the comparison table against tampered recordings."""

import copy
import pickle
import random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from musci.compat import MuSCI
from r_bridge._report import Report, compare

pytestmark = pytest.mark.filterwarnings("ignore:.*may have several solutions")
SCORES = ["ASR", "localASR", "CQR"]


def assert_matches(output, values):
    assert list(output) == list(values["returned"])
    assert output.stages["first_fold_rows"].tolist() == values["first_fold_rows"]
    pairs = [(output.stages[k], values[k]) for k in ("target_eta", "target_scores_second_fold")]
    pairs += zip(output.stages["omega"], values["omega"], strict=True)
    pairs += [(output.stages["thresholds"][k], v) for k, v in values["thresholds"].items()]
    for key, value in values["returned"].items():
        pairs.append((output[key], pd.DataFrame(value) if key.startswith("PI") else value))
    for ours, theirs in pairs:
        # uniroot's own tolerance is 1e-5, and rounding can move its last step by that much.
        assert_allclose(ours, theirs, rtol=0, atol=1e-4)


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("name", ["three_sites", "five_sites"])
def test_matches_r_given_its_penalties(recording, name, score):
    case = recording(name, score)
    output = MuSCI(case.train, case.test, **case.call, penalties=case.values["cv_glmnet"])
    assert_matches(output, case.values)


@pytest.mark.parametrize(
    ("name", "score"), [*(("three_sites", score) for score in SCORES), ("five_sites", "ASR")]
)
def test_matches_r_from_the_seed_alone(recording, name, score):
    case = recording(name, score)
    output = MuSCI(case.train, case.test, **case.call)
    used = [
        entry["lambda_1se" if entry["called_by"] == "Estimate_omega_np" else "lambda_min"]
        for entry in case.values["cv_glmnet"]
    ]
    assert_allclose(output.stages["penalties"], used, rtol=1e-8)
    assert_matches(output, case.values)


@pytest.fixture(scope="module")
def fitted(recording):
    case = recording()
    return case, MuSCI(case.train, case.test, **case.call, penalties=case.values["cv_glmnet"])


def test_keeps_the_test_index_and_touches_nothing(fitted):
    case, expected = fitted
    train, test = case.train.convert_dtypes(), case.test.rename(index="p{}".format).iloc[:, ::-1]
    copies = train.copy(), test.copy()
    states = pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002
    output = MuSCI(train, test, **case.call, penalties=expected.stages["penalties"])
    assert output["PI.fed2"].index.equals(test.index[test["Y"].isna()])
    assert_allclose(output["PI.fed2"], expected["PI.fed2"], atol=1e-10)
    assert train.equals(copies[0])
    assert test.equals(copies[1])
    assert states == pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002
    assert pickle.loads(pickle.dumps(output)).stages["sites"] == [20, 10, 30]


def test_the_table_passes_an_honest_recording(fitted):
    case, output = fitted
    report = Report(compare(case.values, output, 1e-3), 0.0, {}, [])
    assert report.passed
    assert str(report).endswith("matches R at every stage.")


@pytest.mark.parametrize("error", [2e-3, np.nan])
@pytest.mark.parametrize(
    ("path", "stage"),
    [
        (["first_fold_rows", 5], "split"),
        (["target_eta", 3], "eta, target"),
        (["target_scores_second_fold", 0], "scores, target"),
        (["omega", 1, 7], "omega, site 30"),
        (["thresholds", "pool"], "threshold, pool"),
        (["thresholds", "sources", 0], "threshold, site 10"),
        (["returned", "Chi", 1], "Chi, site 30"),
        (["returned", "weights3", 0], "weights3, site 10"),
        (["returned", "PI.fed2", "upper", 11], "PI.fed2"),
    ],
)
def test_one_wrong_number_fails_its_stage(fitted, path, stage, error):
    case, output = fitted
    values = holder = copy.deepcopy(case.values)
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] += error
    report = Report(compare(values, output, 1e-3), 0.0, {}, [])
    assert not report.passed
    assert list(report.table.index[report.table["verdict"] == "MISMATCH"]) == [stage]
    assert f"first at: {stage}." in str(report)


def test_a_missing_row_fails(fitted):
    case, output = fitted
    values = case.values | {"target_eta": case.values["target_eta"][1:]}
    assert compare(values, output, 1e-3).loc["eta, target", "verdict"] == "MISMATCH"
