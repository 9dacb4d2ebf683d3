"""The fixed root search of the adaptive step, and the reductions that it is made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.steps.lowered_metric import Lowered
from jaxprox._src.support.platform import compiling_for
from jaxprox._src.support.reductions import reduce_together, runs_often
from jaxprox._src.support.trees import Layout


def test_the_step_is_the_scaled_prox_in_a_metric_that_is_lowered_no_further():
    rng = np.random.default_rng(0)
    h = FlatPenalty(jp.L1(0.3), Layout(jnp.zeros(30)))

    def step(s, y, x, gradient):
        metric = Lowered.fitted(s, y, s @ s, s @ y / (y @ y), s @ y, jnp.asarray(0.9), 1.0)
        return metric, metric.scaled_prox_step(h, x, gradient)

    s, x, gradient = rng.normal(size=(3, 200, 30))
    y = s * 10 ** rng.uniform(-1.5, 1.5, s.shape)
    (steps, u, ratio), p = jax.device_get(jax.jit(jax.vmap(step))(s, y, x, gradient))
    np.testing.assert_allclose(s / steps[:, None] - u * np.vecdot(u, s)[:, None], y, atol=1e-9)
    np.testing.assert_allclose(ratio, 1 - steps * np.vecdot(u, u), atol=1e-12)

    # On the support, optimality in the metric `D - theta u u'` gives `theta`.
    d, kept = p - x, p != 0
    rest = gradient + d / steps[:, None] + 0.3 * np.sign(p)
    shift = np.vecdot(rest * kept, u) / np.vecdot(u * kept, u)
    rest -= shift[:, None] * u
    assert abs(rest[kept]).max() <= 1e-9
    assert abs(rest[~kept]).max() <= 0.3
    theta = shift / np.vecdot(u, d)
    assert ((theta > 0) & (theta <= 1 + 1e-9)).all()
    assert np.mean(theta > 1 - 1e-9) > 0.5


@pytest.mark.parametrize("size", [1, 7, 1031, 40_000])
def test_joint_reductions_reach_every_entry_and_sums_keep_nan(size):
    v = -np.random.default_rng(0).uniform(1, 2, size)
    v[-1] = -0.5
    with runs_often(True):
        np.testing.assert_allclose(reduce_together([v, v**2], [v]), [v.sum(), v @ v, -0.5])
        np.testing.assert_allclose(reduce_together([v], []), [v.sum()])
        for place in (0, -1):
            spoilt = np.where(v == v[place], np.nan, v)
            assert np.isnan(reduce_together([spoilt], [])[0])


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_joint_reductions_take_masks_and_vectors_of_any_lengths(platform):
    short, long = -np.arange(1.0, 8.0), np.arange(2000.0)
    with compiling_for(platform):
        found = reduce_together([short, long], [short, long > 1998, short > 0])
    assert [result.item() for result in found] == [-28, 1999000, -1, True, False]
    assert found[3].dtype == bool
