"""Every loss, with an offset, and every convex penalty against CVXPY."""

import copy
import itertools

import jax
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import METHODS
from tests.models.cases import FORMS, JAX, LOSSES, NATIVE, PENALTIES, Model

PAIRS = list(itertools.product(LOSSES, PENALTIES))
NEW = LOSSES[:6]


def check(model, penalty, method, best, accuracy=1e-6):
    solution = jp.minimize(model.loss(), model.penalty(penalty), method=method)
    assert model.value(penalty, solution.x) == pytest.approx(best, rel=accuracy)
    assert solution.value == pytest.approx(best, rel=accuracy)
    assert solution.value.dtype == model.A.dtype
    return solution


@pytest.mark.cpu
@pytest.mark.parametrize(("name", "penalty"), PAIRS)
def test_the_native_engine(name, penalty):
    for seed, form in enumerate(FORMS, start=PENALTIES.index(penalty)):
        best = Model(name, form, seed).optimum(penalty)
        assert check(Model(name, form, seed), penalty, NATIVE, best).num_steps <= 25
        check(Model(name, form, seed, np.float32), penalty, NATIVE, best, 1e-4)


@pytest.mark.parametrize(
    ("name", "penalty", "form", "dtype"),
    [
        ("Tweedie", "bounded ElasticNet", "tall", np.float64),
        pytest.param("Gamma", "bounded L1", "wide", np.float32, marks=pytest.mark.slow),
        pytest.param("NegativeBinomial", "L1", "sparse", np.float32, marks=pytest.mark.slow),
        pytest.param("Multitask", "SparseGroupLasso", "wide", np.float64, marks=pytest.mark.slow),
        pytest.param("Cox", "bounded L1", "wide", np.float64, marks=pytest.mark.slow),
        pytest.param("Breslow", "L1", "tall", np.float32, marks=pytest.mark.slow),
    ],
)
def test_the_jax_engine(name, penalty, form, dtype):
    for seed in (0, 2, 4, 6):
        best = Model(name, form, seed).optimum(penalty)
        accuracy = 1e-6 if dtype == np.float64 else 1e-4
        assert check(Model(name, form, seed, dtype), penalty, JAX, best, accuracy).num_steps <= 40


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [("LeastSquares", "ADMM"), ("Multitask", "ADMM"), ("Cox", "FISTA")]
)
def test_other_methods(name, method):
    model = Model(name)
    check(model, "bounded L1", METHODS[method][0], model.optimum("bounded L1"))


@pytest.mark.parametrize("name", LOSSES)
def test_the_value_anywhere(name):
    model = Model(name, seed=1)
    coef = np.random.default_rng(0).normal(size=model.shape)
    x = (coef, np.ones(model.outputs)) if model.intercept else coef
    value = jp.Problem(model.loss(), model.penalty("SparseGroupLasso"))(x)
    assert value == pytest.approx(model.value("SparseGroupLasso", x), rel=1e-12)


@pytest.mark.parametrize(
    ("name", "penalty"),
    [
        pytest.param(*pair, marks=pytest.mark.slow if place else ())
        for place, pair in enumerate(zip(NEW[:5], itertools.cycle(PENALTIES[1:])))
    ],
)
def test_the_duality_gap_bounds_the_error_and_vanishes(name, penalty):
    model, rng = Model(name), np.random.default_rng(0)
    loss, h, best = model.loss(), model.penalty(penalty), model.optimum(penalty)
    x = jp.minimize(loss, h, stop="gap", tol=1e-11).x
    assert 0 <= jp.duality_gap(loss, h, x) < 1e-8
    for size in np.geomspace(1e-4, 1, 12):
        near = jax.tree.map(lambda a, s=size: a * (1 + s * rng.normal(size=a.shape)), x)
        if penalty.startswith("bounded"):
            coef = model.parts(near)[0].clip(model.lower, model.upper)
            near = near._replace(coef=coef) if model.intercept else coef
        assert model.value(penalty, near) - best - 1e-9 <= jp.duality_gap(loss, h, near) < np.inf


@pytest.mark.parametrize("name", NEW[:3])
def test_a_conjugate_meets_its_definition(name):
    loss = Model(name).loss()
    z, b = np.linspace(-12, 12, 70), loss.prepared_data.targets
    slopes = jax.grad(lambda z: loss.row_loss(z, b).sum())(z)
    expected = slopes * z - loss.row_loss(z, b)
    np.testing.assert_allclose(loss.row_conjugate(slopes, b), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("name", "penalty"), [*PAIRS[:24], ("Cox", "MCP"), ("Tweedie", "SCAD")])
def test_lambda_max_is_the_least_lam_that_holds_every_coefficient(name, penalty):
    model = Model(name, "wide")
    if (name, penalty) not in [("Gamma", "bounded L1"), ("Multitask", "bounded ElasticNet")]:
        model.lower, model.upper = model.lower.clip(max=0), model.upper.clip(0)  # No compiling.
    loss, charged = model.loss(), (model.factors > 0) | (penalty == "SparseGroupLasso")
    least = np.clip(0, model.lower, model.upper) * penalty.startswith("bounded")
    largest = jp.lambda_max(loss, model.penalty(penalty))
    fits = jp.path(loss, model.penalty(penalty), largest * np.array([1.0001, 0.999]), tol=1e-10)
    at, below = model.parts(fits.x)[0]
    np.testing.assert_array_equal(at[charged], least[charged])
    assert (below != least)[charged].any()


def total_deviance(model, x, weights):
    """Half of it. The saturated model is an offset: the targets, or the order of the events."""
    fitted, saturated, given = copy.copy(model), copy.copy(model), model.arguments
    fitted.weights = saturated.weights = weights
    if model.kind is jp.Cox:
        saturated.offset = np.where(given["event"], -50 * given["time"], -1e5)
    else:
        with np.errstate(divide="ignore"):
            saturated.offset = given["b"] if model.outputs else np.log(given["b"]).clip(min=-100)
    least = saturated.loss_in_cvxpy(*model.parts(jax.tree.map(np.zeros_like, x))).value
    return weights.sum() * (fitted.loss_in_cvxpy(*model.parts(x)).value - least)


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, NATIVE) for name in NEW),
        pytest.param("Cox", jp.AdaptiveSR1(), marks=pytest.mark.slow),
    ],
)
def test_cross_validation_fits_each_fold_by_itself(name, method):
    model, lams = Model(name), np.array([0.1, 0.03])
    folds = np.arange(len(model.A)) % 3
    result = jp.cross_validate(
        model.loss(), model.penalty("bounded L1"), lams, folds=folds, method=method
    )
    weights = model.weights
    for fold, place in itertools.product(range(3), range(2)):
        train = model.loss(sample_weight=weights * (folds != fold))
        x = jp.minimize(train, model.penalty("bounded L1", lams[place]), method=NATIVE).x
        held_out = weights * (folds == fold)
        expected = total_deviance(model, x, weights) - total_deviance(model, x, weights - held_out)
        expected /= held_out.sum()
        assert result.scores[fold, place] == pytest.approx(expected, rel=1e-5)


@pytest.mark.cpu
@pytest.mark.parametrize("method", [NATIVE, pytest.param(JAX, marks=pytest.mark.slow)])
def test_a_large_theta_costs_no_accuracy(method):
    """The loss is then nearly all a constant, and what is left is Poisson's."""
    model = Model("NegativeBinomial")
    counts = Model("Poisson").loss(b=model.arguments["b"])
    expected = jp.minimize(counts, model.penalty("bounded L1"), method=NATIVE).x
    loss = model.loss(theta=1e8)
    solution = jp.minimize(
        loss, model.penalty("bounded L1"), method=method, history=True, max_steps=50
    )
    np.testing.assert_allclose(solution.x.coef, expected.coef, atol=1e-5)
    value = float(loss(solution.x) + model.penalty("bounded L1")(solution.x.coef))
    assert solution.value == pytest.approx(value, rel=1e-14)
    assert solution.history.value[solution.num_steps - 1] == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("name", ["Tweedie", "NegativeBinomial"])
def test_a_level_with_only_zeros_has_no_minimum(name):
    model = Model(name)
    model.A[:, 0] = model.arguments["b"] == 0
    for loss in (model.loss(), model.loss(b=np.zeros(len(model.A)))):
        with pytest.warns(jp.ConvergenceWarning, match="no minimum"):
            assert jp.minimize(loss, model.penalty("L1")).status == jp.Status.NO_MINIMUM
    assert jp.minimize(model.loss(), jp.L1(0.1, model.factors, lower=-3)).x.coef[0] == -3


@pytest.mark.parametrize("method", [pytest.param(NATIVE, marks=pytest.mark.cpu), jp.FISTA()])
def test_a_bound_on_one_side_can_give_a_minimum(method):
    """The second coefficient would fall for ever. It is free to rise, but that gains nothing."""
    A, counts = np.array([[1.0, 0], [2, 0], [0, 1], [0, 1], [0, 0]]), [2, 3, 0, 0, 1]
    penalty = jp.L1(0.01, np.array([1.0, 0]), lower=np.array([-np.inf, 0.5]))
    assert jp.minimize(jp.Poisson(A, counts), penalty, method=method).x[1] == 0.5
