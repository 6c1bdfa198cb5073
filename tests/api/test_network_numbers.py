"""The network's coefficients in its summary, its plot and its saved fit."""

import pytest
from pandas.testing import assert_frame_equal

import musci

pytestmark = pytest.mark.filterwarnings("ignore::musci.MusciWarning")


def test_a_saved_network_reports_the_same(tmp_path):
    data = musci.datasets.hospital_network().query("hospital < 'H04'")
    everyone = musci.MuSCI("los > 7 ~ age", data, site="hospital").fit()
    everyone.save(tmp_path / "fit.json")
    loaded = musci.load(tmp_path / "fit.json")
    assert_frame_equal(loaded.effects(), everyone.effects())
    assert_frame_equal(loaded.conf_int(), everyone.conf_int())
    assert_frame_equal(loaded["H02"].conf_int(), everyone["H02"].conf_int())
    assert loaded.methods() == everyone.methods()
    for text in (str(loaded.summary()), loaded.summary().as_html(), loaded.summary().as_latex()):
        assert "as the mean over sites" in text
    with pytest.raises(musci.MusciError, match="keeps only the network's"):
        loaded["H02"].effects()
    ax = pytest.importorskip("matplotlib.figure").Figure().add_subplot()
    assert loaded.plot("forest", ax, by="age").get_yticklabels()[3].get_text() == "Mean over sites"
