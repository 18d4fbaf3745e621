"""Series by frequency, in the cosine basis, which makes an AR(1) series nearly uncorrelated."""

from __future__ import annotations

import numpy as np

from dcpanel.support.arrays import FloatArray


def cosine_transform(series: FloatArray) -> FloatArray:
    """The orthonormal coordinates of `series` (..., T), from the slowest wave to the fastest."""
    from scipy.fft import dct

    return dct(series, norm="ortho")


def ar1_precisions(rho: FloatArray | float, periods: int) -> FloatArray:
    """One over the spectrum (..., periods) of an AR(1) series whose shocks have unit variance."""
    return 1 + rho**2 - 2 * rho * np.cos(np.pi * np.arange(periods) / periods)
