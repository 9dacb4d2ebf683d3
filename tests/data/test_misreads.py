"""Categories, text, masks and byte order, at every way in."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import jaxprox as jp
import jaxprox.sklearn as js

rng = np.random.default_rng(0)
X = rng.normal(size=(40, 3))
CODES = np.arange(40) % 3
TIMES, WEIGHTS, OFFSET = rng.exponential(size=(3, 40))
EVENTS = rng.random(40) < 0.7
LOSS = jp.LeastSquares(X, TIMES)
THREE = np.array([1.0, 2.0, 0.5])
ESTIMATORS = [getattr(js, name) for name in js.__all__]
CODED = {
    "integer categories": pd.Categorical(10 * CODES),
    "ordered categories": pd.Categorical(CODES / 2, ordered=True),
    "objects": pd.Series(np.array(["1.1", "1.10", "2"])[CODES], dtype=object),
    "strings": pd.array(np.array(["038", "38", "4"])[CODES], dtype="string"),
}


def targets_for(kind):
    if kind is js.MultiTaskLasso:
        return np.c_[TIMES, WEIGHTS]
    return CODES if "Logistic" in kind.__name__ else TIMES


def swapped(array):
    return array.astype(array.dtype.newbyteorder())


def masked(array):
    mask = np.zeros(array.shape, bool)
    mask.flat[1] = True
    return np.ma.array(array, mask=mask)


def misfit(x, seen):
    return jnp.sum((x - seen["level"]) ** 2) / 2


@pytest.mark.parametrize("column", CODED.values(), ids=CODED)
def test_a_column_of_codes_is_refused_by_name(column):
    table = pd.DataFrame({"size": X[:, 0], "region": column})
    numbers = table.assign(region=X[:, 1])
    calls = [
        lambda: jp.LeastSquares(table, TIMES),
        lambda: jp.Cox(table, TIMES, EVENTS),
        lambda: jp.Composed(jp.L1(1.0), table),
        lambda: jp.Problem(misfit, args=({"level": table},)),
        lambda: js.MultiTaskLasso().fit(X, table),
    ]
    for kind in ESTIMATORS:
        y = targets_for(kind)
        model = (kind(2) if kind.__name__.endswith("CV") else kind()).fit(numbers, y)
        calls += [lambda m=model: m.predict(table), lambda m=model, y=y: m.fit(table, y)]
    for call in calls:
        with pytest.raises(TypeError, match=r"column 'region' of .* not (categories|strings)"):
            call()


@pytest.mark.parametrize("column", CODED.values(), ids=CODED)
def test_codes_are_no_targets_weights_offsets_or_times(column):
    lasso, glm = js.Lasso().fit(X, TIMES), js.GeneralizedLinearRegressor().fit(X, TIMES)
    for name, call in [
        ("b", lambda: jp.Poisson(X, column)),
        ("b", lambda: jp.LeastSquares(X, pd.Series(column))),
        ("sample_weight", lambda: jp.Huber(X, TIMES, sample_weight=column)),
        ("offset", lambda: jp.Logistic(X, EVENTS, offset=column)),
        ("time", lambda: jp.Cox(X, column, EVENTS)),
        ("y", lambda: lasso.fit(X, column)),
        ("y", lambda: lasso.score(X, column)),
        ("y", lambda: glm.score(X, column)),
        ("y", lambda: js.CoxNet().fit(X, pd.DataFrame({"died": EVENTS, "days": column}))),
        ("sample_weight", lambda: glm.fit(X, TIMES, column)),
        ("sample_weight", lambda: lasso.score(X, TIMES, column)),
        ("offset", lambda: glm.predict(X, offset=column)),
    ]:
        with pytest.raises(TypeError, match=f"^{name} must hold real numbers"):
            call()


def test_categories_serve_as_labels():
    flags = EVENTS.astype(int)
    for call in [
        lambda form: jp.minimize(jp.Logistic(X, form(flags))).x,
        lambda form: jp.minimize(jp.Multinomial(X, form(CODES)), jp.L1(0.01)).x,
        lambda form: jp.minimize(jp.Cox(X, TIMES, form(flags), strata=form(CODES))).x,
        lambda form: jp.minimize(LOSS, jp.GroupLasso(0.1, form([5, 7, 5]))).x,
        lambda form: jp.cross_validate(LOSS, jp.L1(1.0), [0.1], folds=form(CODES)).mean,
        lambda form: jp.cross_validate(LOSS, jp.L1(1.0), [0.1], folds=2, groups=form(CODES)).mean,
        lambda form: js.SparseLogisticRegression().fit(X, form(CODES)).score(X, form(CODES)),
        lambda form: (
            js.GeneralizedLinearRegressor(0.01, family="binomial")
            .fit(X, form(flags))
            .score(X, form(flags))
        ),
    ]:
        categories = call(lambda labels: pd.Series(labels, dtype="category"))
        np.testing.assert_array_equal(categories, call(np.asarray))


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.Categorical])
def test_labels_that_are_equal_only_as_numbers_stay_apart(form):
    labels = form([["1.1", "1.10", "2"][code] for code in CODES])
    assert js.SparseLogisticRegression().fit(X, labels).classes_.tolist() == ["1.1", "1.10", "2"]
    for call in [
        lambda labels: jp.minimize(jp.Cox(X, TIMES, EVENTS, strata=labels)).x,
        lambda labels: js.CoxNet().fit(X, TIMES, strata=labels).coef_,
        lambda labels: jp.cross_validate(LOSS, jp.L1(1.0), [0.1], folds=labels).scores,
    ]:
        np.testing.assert_array_equal(call(labels), call(CODES))


class Towards(jp.Penalty):
    def __init__(self, centre):
        self.centre = centre

    def __call__(self, x):
        return jnp.sum((x - self.centre) ** 2) / 2

    def prox(self, v, step):
        return (v + step * self.centre) / (1 + step)


def fit(loss=LOSS, penalty=None, **options):
    return jp.minimize(loss, penalty or jp.L1(0.01), **options).x


def doubled(value, more):
    return 2 * value + more


def scored(kind, **changes):
    data = {"X": X, "y": targets_for(kind), "sample_weight": WEIGHTS, "offset": OFFSET}
    return kind(0.01).fit(**data).score(**data | changes)


# The name of an argument, an array for it, and a call.
WAYS_IN = [
    ("A", X, lambda a: fit(jp.LeastSquares(a, TIMES, intercept=True))),
    ("A", X.astype(np.float32), lambda a: fit(jp.LeastSquares(list(a), TIMES))),
    ("b", CODES, lambda a: fit(jp.Poisson(X, a))),
    ("b", CODES, lambda a: fit(jp.Multinomial(X, a))),
    ("sample_weight", WEIGHTS, lambda a: fit(jp.Huber(X, TIMES, sample_weight=a))),
    ("offset", OFFSET, lambda a: fit(jp.Gamma(X, TIMES, offset=a))),
    ("time", TIMES, lambda a: fit(jp.Cox(X, a, EVENTS))),
    ("start", TIMES / 2, lambda a: fit(jp.Cox(X, TIMES, EVENTS, start=a))),
    ("strata", CODES, lambda a: fit(jp.Cox(X, TIMES, EVENTS, strata=a))),
    ("x0", THREE, lambda a: fit(x0=a)),
    ("x", THREE, LOSS),
    ("args", THREE, lambda a: jp.Problem(misfit, args=({"level": a},))(THREE + 1)),
    ("args", THREE, lambda a: jp.sweep(doubled, THREE, args=(a,))),
    ("values", THREE, lambda a: jp.sweep(doubled, a, args=(THREE,))),
    ("weights", THREE, lambda a: fit(penalty=jp.L1(0.01, a))),
    ("upper", THREE, lambda a: jp.Box(0, a).prox(np.ones(3), 1.0)),
    ("groups", CODES[:3], lambda a: fit(penalty=jp.GroupLasso(0.01, a))),
    ("centre", THREE, lambda a: jp.Problem(LOSS, Towards(a))(THREE + 1)),
    ("v", THREE, lambda a: jp.L2Norm(1.0).prox(a, 1.0)),
    ("step", THREE, lambda a: jp.L1(0.1).prox(THREE, a)),
    ("shift", TIMES, lambda a: jp.Composed(jp.L1(1.0), X, a)(THREE)),
    ("operator", X, lambda a: jp.Composed(jp.L1(1.0), a)(THREE)),
    ("lams", THREE / 9, lambda a: jp.path(LOSS, jp.L1(1.0), a).x),
    ("folds", CODES, lambda a: jp.cross_validate(LOSS, jp.L1(1.0), [0.1], folds=a).mean),
    ("X", X.astype(np.float32), lambda a: js.Lasso(0.01).fit(a, TIMES).coef_),
    ("X", X, lambda a: js.CoxNet().fit(a, TIMES).coef_),
    ("y", TIMES, lambda a: js.LassoCV(3).fit(X, a).coef_),
    ("y", CODES, lambda a: js.SparseLogisticRegression().fit(X, a).coef_),
    ("y", np.rec.fromarrays([EVENTS, TIMES]), lambda a: js.CoxNet().fit(X, a).coef_),
    ("sample_weight", WEIGHTS, lambda a: js.Lasso(0.01).fit(X, TIMES, a).coef_),
    ("offset", OFFSET, lambda a: js.Lasso(0.01).fit(X, TIMES, offset=a).coef_),
    ("strata", CODES, lambda a: js.CoxNet().fit(X, TIMES, strata=a).coef_),
    ("groups", CODES, lambda a: js.LassoCV(3, cv=3).fit(X, TIMES, groups=a).coef_),
    ("groups", CODES[:3], lambda a: js.GroupLasso(0.01, groups=a).fit(X, TIMES).coef_),
    *(
        (name, array, lambda a, kind=kind, name=name: scored(kind, **{name: a}))
        for kind in (
            js.Lasso,
            js.SparseLogisticRegression,
            js.GeneralizedLinearRegressor,
            js.CoxNet,
        )
        for name, array in (("X", X), ("y", targets_for(kind)), ("sample_weight", WEIGHTS))
    ),
]


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
@pytest.mark.parametrize(("name", "array", "call"), WAYS_IN, ids=[way[0] for way in WAYS_IN])
def test_byte_order_and_an_empty_mask_change_nothing_and_a_masked_entry_is_refused(
    name, array, call
):
    expected = call(array)  # JAX reads the bytes as they lie only once a program is compiled.
    for form in (swapped, lambda a: np.ma.array(a, mask=False), lambda a: np.ma.array(swapped(a))):
        assert jax.tree.all(jax.tree.map(same, call(form(array)), expected))
    with pytest.raises(ValueError, match=f"^{name} has masked entries"):
        call(masked(array))


def same(first, second):
    return np.array_equal(first, second) and np.asarray(first).dtype == np.asarray(second).dtype


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize("density", [0.05, 1])
def test_sparse_entries_in_the_other_byte_order(form, density):
    matrix = form(X * (np.random.default_rng(1).random(X.shape) < density))
    other = matrix.copy()
    other.data = swapped(other.data)
    for call in [
        lambda A: fit(jp.LeastSquares(A, TIMES, intercept=True)).coef,
        lambda A: js.Lasso(0.01).fit(A, TIMES).predict(A),
        lambda A: jax.tree.leaves(jp.Problem(misfit, args=(A,)))[0],
    ]:
        assert same(call(other), call(matrix))
