"""An event that asks whether a column is blank passes between sites."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal


@pytest.mark.filterwarnings("ignore::musci.MusciWarning")
@pytest.mark.usefixtures("pair")
def test_a_blank_date_marks_an_unfinished_stay_as_in_one_table(sites):
    data = sites.data
    left_on = pd.Series(pd.Timestamp("2024-03-01"), data.index).where(data.index % 4 > 0)
    sites.data = data.assign(left_on=left_on, done=left_on.notna())
    sites.start("Surv(los, left_on.notna()) ~ age")
    found, expected = sites.results(), sites.in_memory("Surv(los, done) ~ age")
    assert_frame_equal(found.predict(), expected.predict(), rtol=0, atol=1e-10)
    assert "ended where left_on is filled in" in " ".join(str(found.summary()).split())
