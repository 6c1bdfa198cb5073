"""Read back what a plot drew."""

import numpy as np


def artists(ax, *names):
    return [child for name in names for child in ax.get_children() if child.get_gid() == name]


def points(ax, *names):
    found = [
        a.get_xydata() if hasattr(a, "get_xydata") else a.get_offsets() for a in artists(ax, *names)
    ]
    return np.vstack([np.empty((0, 2)), *map(np.asarray, found)])


def segments(ax, *names):
    """(bars, ends, x and y)"""
    return np.concatenate([artist.get_segments() for artist in artists(ax, *names)])


def words(texts):
    return [text.get_text() for text in texts]
