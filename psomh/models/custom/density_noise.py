"""Whether a user's density is computed in single precision, or is noisy or random.

Along a short line a smooth function's high differences vanish, and those of its errors do not
(Moré and Wild, 2011).
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats
from psomh.runtime.errors import TOO_FAR

_STEPS, _POINTS, _ORDER = (1e-5, 1e-4), 12, 4
"""The relative steps of two lines, the points on each, and the order of their differences."""
_MOST_RISE = 30
"""Noise is the same on both lines, whereas a real bend is 10,000 times larger on the second."""
_HARMLESS, _HARMLESS_SHARE = 1e-6, 1e-10
"""Less noise than either, alone or as a share of the value, does not upset differences."""
_SINGLE = float(np.finfo(np.float32).eps)
_SAME = 1e-12
"""Relative. A sum on several threads may round differently from one call to the next."""


@dataclass(frozen=True)
class DensityNoise:
    """The sd of a log density's error: `constant`, plus `share` of its size."""

    constant: float = 0.0
    share: float = 0.0
    caution: str = ""

    def at(self, value: float) -> float:
        return self.constant + self.share * abs(value)


def measure_noise(target: Target, point: Floats, free: Floats, single: bool) -> DensityNoise:
    """`free` is 0 for discrete coordinates and 1 for others. `single` is what the dtype shows."""
    direction = (
        free * np.maximum(np.abs(point), 1) * np.random.default_rng(0).normal(size=len(free))
    )
    moves = np.multiply.outer(np.outer(_STEPS, np.arange(_POINTS)), direction)
    with suppress(*TOO_FAR):
        lines = target.log_density(point + moves.reshape(-1, len(point))).reshape(len(_STEPS), -1)
        if np.isfinite(lines).all():
            return _judged(lines, single)
    return DensityNoise()


def _judged(lines: Floats, single: bool) -> DensityNoise:
    size = max(abs(lines[0, 0]), 1.0)
    differences = np.diff(lines, _ORDER)
    near, far = np.sqrt(np.square(differences).mean(axis=1) / math.comb(2 * _ORDER, _ORDER))
    if not math.isclose(*lines[:, 0], rel_tol=_SAME, abs_tol=_SAME):  # both start at one point
        return DensityNoise(near, caution=(
            f"The log density is random: at one point it varies by about {near:.2g}. The posterior "
            "is only approximate. Fix the function's seed, so that it repeats its value."
        ))  # fmt: skip
    # A value that is so round that it fits half precision too says nothing of its arithmetic.
    single |= bool((lines == np.float32(lines)).all() and (lines != np.float16(lines)).all())
    if single:
        return DensityNoise(share=max(_SINGLE, min(near, far) / size), caution=(
            "The log density is computed in single precision, so its derivatives are unreliable "
            "and the fit may be slow. Use float64. For JAX, psomh.Model.from_jax does that, and "
            "takes gradients too."
        ))  # fmt: skip
    # A kink or a jump upsets only the few differences that span it.
    throughout = np.median(np.abs(differences[0])) > near / 10
    if throughout and near > max(_HARMLESS, _HARMLESS_SHARE * size) and far < _MOST_RISE * near:
        return DensityNoise(near, caution=(
            f"The log density is noisy: it has errors of about {near:.2g}, so its derivatives are "
            "unreliable and the fit may be slow. Use float64 throughout, and tighten any solver's "
            "tolerance."
        ))  # fmt: skip
    return DensityNoise()
