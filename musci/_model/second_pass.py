"""For an outcome of two values: what it costs that each site took its quadratic on its own.

With few events a site's slopes lie far from the network's, where its quadratic is then a poor
stand-in for its log likelihood.
"""

from __future__ import annotations

import numpy as np
from scipy.special import entr

from musci._model.evidence import completed
from musci._model.meta_analysis import Network
from musci._model.slopes import Quadratic


def excess_loss(network: Network) -> float:
    """The share by which the log loss is estimated to exceed that of a second pass.

    Each quadratic is moved to the pooled slopes. The change in the scores gives a Newton step for
    those slopes, and half its squared length in the information is the log likelihood at stake.
    """
    beta, root = network.estimate()[0][network.shape.slopes[0]], network.basis.root
    information, score, loss = np.zeros((len(beta), len(beta))), np.zeros(len(beta)), 0.0
    for summary in network.summaries:
        site = completed(summary, network.mean, network.covariance)
        own, maps = site.summary, site.recoding[1:] @ root
        if own.margin.spline.segments:
            continue
        eye, touches = np.eye(len(maps)), np.r_[own.estimates.h, own.estimates.slopes[0]]
        parts = *own.quadratic([eye, eye[:, :0], eye[:, :0]]), touches, own.centre, np.empty(0)
        first = Quadratic(*parts, site.patients, touches)
        theta = np.r_[0.0, maps @ beta]
        theta[0] = (first.pull - first.information @ theta)[0] / first.information[0, 0]
        moved = first.moved(theta)
        change = moved.pull - first.pull - (moved.information - first.information) @ theta
        # The site's own level follows the slopes.
        along = np.vstack([-moved.information[0, 1:] / moved.information[0, 0], eye]) @ maps
        information += along.T @ moved.information @ along
        score += change @ along
        share = own.margin.shares[0]
        loss += site.patients * float(entr(share) + entr(1 - share))
    at = network.shape.slopes[0]
    step = np.linalg.solve(information + network.prior.precision[at, at], score)
    return float(step @ information @ step / 2 / loss)
