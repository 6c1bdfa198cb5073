"""The public attributes and methods of ``Results``, split over files only for their length."""

from musci._results.interface.results import Results

__all__ = ["Results"]
