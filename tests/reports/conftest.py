import warnings

import numpy as np
import pytest

import musci

FORMULA = "np.log1p(los) ~ age + sex + severity + admission"


@pytest.fixture(scope="session")
def data():
    return musci.datasets.hospital_network()


@pytest.fixture(scope="session")
def answers(data):
    whole = musci.datasets.hospital_network(complete=True)
    return whole[data["los"].isna() & (data["hospital"] == "H01")]


@pytest.fixture(scope="session")
def fit(data):
    def run(rows=data, formula=FORMULA, target="H01", alpha=0.1, method="adaptive", **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", musci.MusciWarning)
            model = musci.MuSCI(formula, rows, site="hospital", target=target, **options)
            return model.fit(alpha, method)

    return run


@pytest.fixture(scope="session")
def results(fit):
    return fit(bounds=(0, None))


@pytest.fixture(scope="session")
def ward(data):
    """Whole days, with about a quarter of the stays cut short."""
    days, seen = np.ceil(data["los"]), np.random.default_rng(0).integers(1, 25, len(data))
    return data.assign(los=np.minimum(days, seen), done=1 * (days <= seen))


@pytest.fixture(scope="session")
def stays(fit, ward):
    return fit(ward, "Surv(los, done) ~ age + severity", within="admission")


@pytest.fixture(scope="session")
def loaded(results, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.json"
    results.save(path)
    return musci.load(path)


@pytest.fixture
def draw():
    """Plot on axes that pyplot does not know of."""
    from matplotlib.figure import Figure

    return lambda results, kind, **options: results.plot(kind, Figure().add_subplot(), **options)
