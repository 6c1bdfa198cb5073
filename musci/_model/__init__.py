"""The default model: a cumulative probability model, pooled by random-effects meta-analysis.

    P(Y <= y | x, site k) = expit((h_k(y) - B(x) beta_k) exp(-B(x) gamma_k))

1. ``knots``, ``common_knots`` and ``columns`` choose the bases of h, a ``spline``, and of B.
2. ``summary`` fits one site by ``likelihood`` and ``priors``, and writes the result as a quadratic.
3. ``meta_analysis`` pools the summaries, once ``evidence`` has brought them to common columns.
4. ``posterior`` fits the target under the prior that the others give, as a ``distribution``.
5. ``calibration`` corrects that by the target's held-out outcomes, for a ``forecast``.
"""
