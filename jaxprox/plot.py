"""Plots of solves. Each draws on `ax`, or on new axes, and returns them. Needs the extra `plot`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxprox._src.data.linear_model import coef_of
from jaxprox._src.entry.cross_validation import CrossValidation
from jaxprox._src.entry.path import Path
from jaxprox._src.loop.solution import Solution
from jaxprox._src.support.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "cross_validation", "path", "rho_sweep"]


def _axes(ax: "Axes | None", **labels: str) -> "Axes":
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(**labels)
    ax.grid(alpha=0.3)
    return ax


def _mark_unconverged(ax: "Axes", x: ArrayLike, y: ArrayLike, status: ArrayLike) -> None:
    """`status` has one column a point."""
    failed = np.flatnonzero(np.atleast_2d(np.asarray(status)).astype(bool).any(axis=0))
    x, y = np.asarray(x)[failed], np.asarray(y)[failed]
    ax.scatter(x, y, s=150, marker="x", color="black", zorder=3)


def convergence(
    solutions: Solution | Mapping[str, Solution],
    ax: "Axes | None" = None,
    *,
    optimum: float | None = None,
) -> "Axes":
    """The residual at each step or, given the `optimum`, the relative error of the objective.

    Args:
        solutions: A solution from `minimize(..., history=True)`, or several under their labels.
        ax: Where to draw.
        optimum: The least value of the objective.
    """
    named = solutions if isinstance(solutions, Mapping) else {None: solutions}
    histories = {label: solution.history for label, solution in named.items()}
    ax = _axes(ax, xlabel="step", ylabel="residual" if optimum is None else "relative error")
    for label, history in histories.items():
        if history is None:
            raise ValueError("solutions have no history: pass history=True to minimize")
        errors = np.asarray(history.residual)
        if optimum is not None:
            errors = (np.asarray(history.value) - optimum) / (abs(optimum) or 1)
        errors = np.atleast_2d(errors).T
        errors = errors[~np.isnan(errors).all(axis=1)]
        steps, marker = np.arange(1, len(errors) + 1), "." if len(errors) <= 30 else ""
        ax.plot(steps, np.where(errors > 0, errors, np.nan), marker=marker, label=label)
    ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    if None not in named:
        ax.legend()
    return ax


def rho_sweep(
    rhos: ArrayLike, solutions: Solution, ax: "Axes | None" = None, *, label: str | None = None
) -> "Axes":
    """The steps taken for each `rho`, from a solve batched over them. A cross is unconverged."""
    rhos, steps = np.asarray(rhos), np.asarray(solutions.num_steps)
    if rhos.shape != steps.shape:
        raise ValueError(f"rhos has shape {rhos.shape}, but solutions has {steps.shape}")
    ax = _axes(ax, xlabel=r"$\rho$", ylabel="steps")
    ax.plot(rhos, steps, marker="o", label=label)
    _mark_unconverged(ax, rhos, steps, solutions.status)
    ax.set_ylim(0, 1.05 * ax.dataLim.ymax + 1)
    if label is not None:
        ax.legend()
    return ax


def path(fits: Path, ax: "Axes | None" = None) -> "Axes":
    """Each coefficient that is ever nonzero, against `lam`. A cross is unconverged."""
    coef = np.asarray(coef_of(fits.x))
    coef = coef.reshape(len(coef), -1)
    ax = _axes(ax, xlabel=r"$\lambda$", ylabel="coefficient", xscale="log")
    ax.axhline(0, color="grey", linewidth=0.8)
    if coef.any():
        ax.plot(np.asarray(fits.lams), coef[:, coef.any(axis=0)], linewidth=1.2)
    _mark_unconverged(ax, fits.lams, np.zeros(len(coef)), fits.status)
    return ax


def cross_validation(result: CrossValidation, ax: "Axes | None" = None) -> "Axes":
    """The held-out score with one standard error, and the two chosen values of `lam`.

    A cross is a value at which some fold did not converge.
    """
    lams, mean, error = map(np.asarray, (result.lams, result.mean, result.standard_error))
    ax = _axes(ax, xlabel=r"$\lambda$", ylabel="held-out deviance / 2", xscale="log")
    (line,) = ax.plot(lams, mean)
    ax.fill_between(lams, mean - error, mean + error, color=line.get_color(), alpha=0.2)
    _mark_unconverged(ax, lams, mean, result.status)
    ax.axvline(float(result.best_lam), color="black", linestyle="--", label="best")
    ax.axvline(float(result.one_se_lam), color="black", linestyle=":", label="one standard error")
    ax.legend()
    return ax
