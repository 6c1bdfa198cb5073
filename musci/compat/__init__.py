"""R's ``MuSCI()`` 1.2 without R, including the places where it departs from the paper."""

from musci.compat._function import MuSCI

__all__ = ["MuSCI"]
