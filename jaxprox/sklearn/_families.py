"""The families of generalised linear models: each one's loss, mean, deviance and targets."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit, kl_div, xlog1py, xlogy

import jaxprox as jp
from jaxprox._src.support import checks
from jaxprox._src.support.checks import Rule

FamilyLike: TypeAlias = str | type[jp.Loss] | functools.partial[jp.Loss]


class Family(NamedTuple):
    """A distribution with its link.

    Attributes:
        loss: Builds the loss from the data.
        mean: The inverse of the link.
        deviance: That of each row, from its target and its mean.
        rule: What the targets must keep to, from their name and their values.
        parameter: The name of the argument that `loss` and `deviance` also take, if any.
        has_labels: Whether the targets are classes, and so may be categories.
    """

    loss: Callable[..., jp.Loss]
    mean: Callable[[np.ndarray], np.ndarray]
    deviance: Callable[..., np.ndarray]
    rule: Callable[[str, np.ndarray], Rule]
    parameter: str | None = None
    has_labels: bool = False


def _gaussian(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return (y - mean) ** 2


def _binomial(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return -2 * (xlogy(y, mean) + xlog1py(1 - y, -mean))


def _poisson(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return 2 * kl_div(y, mean)


def _gamma(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return 2 * kl_div(1, y / mean)


def _tweedie(y: np.ndarray, mean: np.ndarray, power: float) -> np.ndarray:
    up, down = 2 - power, power - 1
    return 2 * (mean**up / up + y * mean**-down / down - y**up / (up * down))


def _negative_binomial(y: np.ndarray, mean: np.ndarray, theta: float) -> np.ndarray:
    return 2 * (xlogy(y, y / mean) - xlog1py(y + theta, (y - mean) / (mean + theta)))


def _binary(name: str, y: np.ndarray) -> Rule:
    return Rule(f"{name} must hold only 0 and 1", y, lambda y: (y == 0) | (y == 1))


_NAMED = {
    "gaussian": Family(jp.LeastSquares, np.asarray, _gaussian, checks.finite),
    "binomial": Family(jp.Logistic, expit, _binomial, _binary),
    "poisson": Family(jp.Poisson, np.exp, _poisson, checks.nonnegative),
    "gamma": Family(jp.Gamma, np.exp, _gamma, checks.positive),
    "tweedie": Family(jp.Tweedie, np.exp, _tweedie, checks.nonnegative, "power"),
    "negative_binomial": Family(
        jp.NegativeBinomial, np.exp, _negative_binomial, checks.nonnegative, "theta"
    ),
}
_BY_LOSS = {family.loss: family for family in _NAMED.values()}


def find_family(family: FamilyLike, **parameters: float) -> Family:
    """The family, with its one of `parameters` filled in. A class has that of its nearest base."""
    kind, keywords = family, {}
    if isinstance(family, str) and family in _NAMED:
        kind = _NAMED[family].loss  # type: ignore[assignment]
    elif isinstance(family, functools.partial) and not family.args:
        kind, keywords = family.func, dict(family.keywords)  # type: ignore[assignment]
    if not (isinstance(kind, type) and issubclass(kind, jp.Loss)):
        raise ValueError(f"family must be one of {list(_NAMED)} or a Loss class, not {family!r}")
    if issubclass(kind, (jp.Cox, jp.Multinomial)):
        raise ValueError(
            f"family must predict one number from each row alone, which {kind.__name__} does not; "
            "see CoxNet and SparseLogisticRegression"
        )
    found = next((_BY_LOSS[base] for base in kind.__mro__ if base in _BY_LOSS), _NAMED["gaussian"])
    if name := found.parameter:
        keywords[name] = value = checks.as_scalar(name, keywords.get(name, parameters[name]))
        found = found._replace(deviance=functools.partial(found.deviance, **{name: value}))
    return found._replace(loss=functools.partial(kind, **keywords), has_labels=kind.margin_based)
