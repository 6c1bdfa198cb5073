"""Draw the README's picture: python docs/figures/readme.py"""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

import musci

data = musci.datasets.hospital_network()
formula = "los ~ age + sex + severity + admission"
results = musci.MuSCI(formula, data, site="hospital", target="H01").fit()
patient = {"age": [80], "sex": "female", "severity": 5, "admission": "urgent"}

figure = Figure((11.5, 3.9), layout=ConstrainedLayoutEngine(wspace=0.06, w_pad=0.1, h_pad=0.1))
left, right = figure.subplots(1, 2, width_ratios=(1.15, 1))
results.plot("distribution", left, new=patient, above=14)
results.plot("sites", right)
left.set_xlabel(left.get_xlabel().replace("los", "Length of stay (days)", 1))
right.set_title(right.get_title("left"), loc="left", pad=22, fontsize=11)  # level with the other
figure.savefig(Path(__file__).with_suffix(".png"), dpi=150)
