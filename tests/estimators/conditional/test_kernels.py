import re

import numba
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebgrid2d
from scipy.special import expit

from dyadreg.estimators.conditional.kernels import chebyshev, simd
from dyadreg.estimators.conditional.kernels.simd import exp, load, store


def test_vector_exp():
    @numba.njit
    def apply(x):
        for j in range(0, x.shape[1], simd.LANES):
            store(x, 0, j, exp(load(x, 0, j)))

    x = np.r_[np.linspace(-400, 400, 7996), 0, 1e-300, np.inf, -np.inf][None]
    expected = np.exp(np.clip(x, -simd.EXP_LIMIT, simd.EXP_LIMIT))
    apply(x)
    np.testing.assert_allclose(x, expected, rtol=1e-15)
    assert re.search(r"fmul.* <8 x double>", apply.inspect_llvm(apply.signatures[0]))


@pytest.mark.parametrize("error", [1e-5, 1e-9, 1e-11])
def test_chebyshev_error_bound(error):
    series, s = chebyshev.new_series(1, 8, error, True), np.linspace(-1, 1, 101)
    assert series.size[:15].all()
    for radius, size, q, w in zip(series.radius, series.size, series.q, series.w, strict=True):
        if size:
            exact = expit(-radius * (s[:, None] + s))
            assert abs(chebgrid2d(s, s, q[:size, :size]) - exact).max() <= error
            assert abs(chebgrid2d(s, s, w[:size, :size]) - exact * (1 - exact)).max() <= error


def test_an_unreachable_error_falls_back_to_the_direct_kernel():
    assert not chebyshev.new_series(1, 8, 1e-18, True).size[1:].any()
