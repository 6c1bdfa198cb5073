"""The default model: a cumulative probability model, pooled by random-effects meta-analysis.

    P(Y <= y | x, site k) = expit((h_k(y) - B(x) beta_k) exp(-B(x) gamma_k))

1. ``knots`` and ``columns`` choose the bases of h and B.
2. ``summary`` fits one site by ``likelihood``, and writes its log likelihood as a quadratic.
3. ``meta_analysis`` pools the summaries.
4. ``posterior`` fits the target under the prior that the others give, as a ``distribution``.
5. ``calibration`` corrects that distribution by the target's held-out outcomes.
"""
