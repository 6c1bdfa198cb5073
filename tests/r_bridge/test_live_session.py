"""Values crossing to R and back, and R's state after a call."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from musci._base import MusciError
from r_bridge import _session

pytestmark = pytest.mark.r

STATE = """serialize(list(
    get0(".Random.seed"), RNGkind(), options()[c("digits", "try.outFile", "stray")], search(),
    ls(globalenv(), all.names = TRUE), nrow(showConnections())
), NULL)"""


def unguarded(code):
    interface, lock, _ = _session._load()
    with lock:
        return _session._from_r(interface, interface.evalr(code))


def test_values_survive_the_round_trip(r):
    numbers = np.array([np.pi, -1e-300, np.inf, np.nan])
    sent = {"numbers": numbers, "text": "âge at entry", "raw": b"\x00\xff", "nested": [None, 3]}
    back = r("sent", sent=sent)
    assert_array_equal(back["numbers"], numbers)
    assert (back["text"], back["raw"], back["nested"]) == (["âge at entry"], b"\x00\xff", [None, 3])
    assert_array_equal(r("c(1L, NA)"), [1, np.nan])


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_matrix_keeps_its_layout(r, order):
    X = np.arange(12).reshape(3, 4).copy(order=order)[:, ::2]
    assert_array_equal(r("c(dim(X), X[2, ])", X=X), [3, 2, 4, 6])


@pytest.mark.parametrize(
    "before", ['RNGkind("Wichmann-Hill"); set.seed(3)', 'RNGkind("default"); rm(.Random.seed)']
)
def test_state_is_restored_even_after_an_error(r, before):
    unguarded(f"{{{before}; NULL}}")
    state = unguarded(STATE)
    mess = "library(stats4); options(digits = 3, stray = 1); runif(1)"
    r("loadNamespace('stats4'); NULL")
    first = r(mess)
    with pytest.raises(MusciError, match="R stopped: on purpose"):
        r(mess + "; stop('on purpose')")
    assert unguarded(STATE) == state
    assert first == pytest.approx(0.8966972)  # set.seed(0) under R's default generator


def test_warnings_come_back(r):
    assert _session.call("evaluate", code="warning('careful'); 1") == (1, ["careful"])


@pytest.mark.parametrize("how", [{"packages": ["absent"], "code": "1"}, {"code": "absent::f()"}])
def test_a_missing_package_is_named(r, how):
    with pytest.raises(MusciError, match=r'"absent" is not installed.*install\.packages'):
        _session.call("evaluate", **how)


def test_threads_do_not_share_a_random_stream(r):
    def draw(seed):
        return _session.call("evaluate", seed=seed, code="sum(runif(1e4))")[0][0]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(draw, range(12))) == [draw(seed) for seed in range(12)]


@pytest.mark.parametrize("path", [None, "/nowhere"])
def test_starting_r_leaves_child_processes_their_library_path(r, path):
    script = (
        "import os; from r_bridge import _session; _session.call('evaluate', code='NULL'); "
        "os.system('echo ${LD_LIBRARY_PATH-unset}')"
    )
    env = {name: value for name, value in os.environ.items() if name != "LD_LIBRARY_PATH"}
    env |= {"LD_LIBRARY_PATH": path} if path else {}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.stdout.strip() == (path or "unset")
