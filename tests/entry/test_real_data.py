"""Default settings reach the certified optimum of every real problem."""

import numpy as np
import pytest

import jaxprox as jp
from bench.data import cases
from jaxprox.datasets import load_libsvm

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-6), (np.float32, 1e-4)])
@pytest.mark.parametrize("row", range(14))
@pytest.mark.usefixtures("engine")
def test_the_default_method_converges(row, dtype, accuracy, data_path):
    assert data_path("optima.csv").exists()
    case = cases()[row]
    solution = jp.minimize(case.loss(dtype), jp.L1(case.lam))
    assert solution.x.dtype == dtype
    assert abs(case.error(solution.x)) <= accuracy
    assert solution.num_steps <= 40


def test_a_narrow_test_file_gets_the_training_columns(data_path):
    assert load_libsvm(data_path("a9a.t"), num_features=123)[0].shape == (16281, 123)
