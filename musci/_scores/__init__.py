"""Conformal scores and the models behind them."""
