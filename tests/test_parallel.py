import joblib
import pandas as pd
import pytest

import musci


@pytest.mark.parametrize("jobs", [None, 2])
def test_the_multiprocessing_back_end_gives_the_same_intervals(jobs):
    data = musci.datasets.hospital_network()
    model = musci.MuSCI("np.log1p(los) ~ age + sex", data, site="hospital", target="H01")
    with joblib.parallel_config("multiprocessing"):
        spread = model.fit(n_jobs=jobs).predict()
    pd.testing.assert_frame_equal(spread, model.fit().predict(), check_exact=True)
