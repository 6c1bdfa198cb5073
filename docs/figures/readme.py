"""Draw the README's picture: python docs/figures/readme.py"""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

import musci

data = musci.datasets.hospital_network()
formula = "np.log1p(los) ~ age + sex + severity + admission"
results = musci.MuSCI(formula, data, site="hospital", target="H01", bounds=(0, None)).fit()
hidden = musci.datasets.hospital_network(complete=True).loc[results.predict().index]

figure = Figure((11.5, 4.1), layout=ConstrainedLayoutEngine(wspace=0.06, w_pad=0.1, h_pad=0.1))
left, right = figure.subplots(1, 2, width_ratios=(1, 1.25))
results.plot("sites", left)
results.plot("intervals", right, labelled=hidden)
left.set_title(left.get_title("left"), loc="left", pad=22, fontsize=11)  # level with its neighbour
right.set(
    xlabel="Simulated patients whose stay was hidden from the fit,\nin order of prediction",
    ylabel="Length of stay (days)",
    ylim=(0, None),
)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=150)
