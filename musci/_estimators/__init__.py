"""Thresholds from the target's rows and the sources' summaries."""
