"""Prediction intervals for outcomes that are missing at one site."""
