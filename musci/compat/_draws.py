"""The random draws that R (3.6 or later) makes after ``set.seed``."""

from __future__ import annotations

import random

import numpy as np

from musci._base import Array


class Draws:
    """A private Mersenne Twister, seeded and read the way R seeds and reads its own."""

    def __init__(self, seed: int) -> None:
        words = [seed % 2**32]
        for _ in range(51 + 624):
            words.append((69069 * words[-1] + 1) % 2**32)
        twister = random.Random(0)
        twister.setstate((3, (*words[-624:], 624), None))
        self._bits = twister.getrandbits

    def _below(self, bound: int) -> int:
        """A uniform integer under ``bound``, by rejection from 16 bits of each word."""
        width = (bound - 1).bit_length()
        while True:
            value = self._bits(16)
            for _ in range(width // 16):
                value = value << 16 | self._bits(16)
            value &= (1 << width) - 1
            if value < bound:
                return value

    def sample(self, n: int, size: int) -> Array:
        """``sample(n, size)``, counted from zero."""
        pool = list(range(n))
        chosen = []
        for left in range(n, n - size, -1):
            place = self._below(left)
            chosen.append(pool[place])
            pool[place] = pool[left - 1]
        return np.array(chosen, dtype=int)

    def folds(self, n: int, count: int) -> Array:
        """The fold of each row in ``cv.glmnet``."""
        return self.sample(n, n) % count

    def skip_shuffles(self, *sizes: int) -> None:
        """Move past the shuffle that each SuperLearner fit on that many rows makes.

        R never reads the ensemble that those folds build, but they decide where in the
        stream the next penalty's folds are drawn.
        """
        for size in sizes:
            for left in range(size, 0, -1):
                self._below(left)
