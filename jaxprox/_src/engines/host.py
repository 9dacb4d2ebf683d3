"""The engine on concrete input, called from NumPy. Nothing is traced or compiled for a shape."""

import math
from typing import NamedTuple

import chex
import jax
import numpy as np

from jaxprox._src.certify.optimality import default_tolerance
from jaxprox._src.data.linear_model import LinearModel, ModelShape
from jaxprox._src.engines.request import Inputs, Outputs, batch_inputs, describe
from jaxprox._src.loop.solution import Solution
from jaxprox._src.loop.stopping import StoppingRule
from jaxprox._src.losses.base import Loss, is_as_built
from jaxprox._src.matrices.base import aligned
from jaxprox._src.native import host_call
from jaxprox._src.native.host_call import Listener
from jaxprox._src.problem.problem import Problem
from jaxprox._src.support import checks, platform
from jaxprox._src.support.progress import Bar
from jaxprox._src.support.types import PyTree

_PASSES = 8  # About how often a solve reads its data.


class Limits(NamedTuple):
    """When a solve ends, and the length of its history if it has one."""

    stop: StoppingRule
    max_steps: np.ndarray
    history_length: int | None


def can_read(problem: Problem, *others: PyTree) -> bool:
    """Whether the arrays are at hand, in a dtype that JAX now allows, and tied to no device."""
    assert isinstance(problem.loss, Loss)
    dtype = problem.loss.prepared_data.dtype
    if not platform.is_eager_on_cpu() or checks.working_dtype(dtype) != dtype:
        return False
    arrays = platform.jax_arrays_in((problem, *others))
    return not any(isinstance(array, jax.core.Tracer) or array.committed for array in arrays)


class HostSolve:
    """A problem that `can_read`, laid out for the engine. Its results are in NumPy."""

    def __init__(self, problem: Problem, limits: Limits, x0: PyTree, lams: chex.Numeric) -> None:
        assert isinstance(problem.loss, Loss)
        loss, stop, data = problem.loss, limits.stop, problem.loss.prepared_data
        self._shape: ModelShape = data.model_shape(loss.output_shape)
        self._shift = None if data.shift is None else np.asarray(data.shift)
        self._has_history = limits.history_length is not None
        with np.errstate(over="ignore"):  # What overflows in float32 is then invalid.
            start = np.zeros(0) if x0 is None else self._to_flat(x0)
            unchecked = problem.penalty if is_as_built(loss) else problem
            is_valid = checks.is_valid_on_host(unchecked) and (
                x0 is None or np.isfinite(start).all()
            )
            self._form, self._inputs = describe(
                np,
                *(data, loss, problem.penalty, stop, limits.history_length),
                start=start,
                tol=default_tolerance(data.dtype) if stop.is_default else stop.tol,
                max_steps=limits.max_steps,
                lams=lams,
                is_valid=is_valid,
            )

    def solve(self, bar: Bar | None = None) -> Solution:
        listener = None if bar is None else bar.show
        return self._solution(self._run(self._inputs, listener=listener))

    def null_model(self) -> tuple[Solution, np.ndarray]:
        """The solution, for a `lam` that overwhelms, and the least that has the same."""
        outputs = self._run(self._inputs, finds_lambda_max=True)
        return self._solution(outputs), np.asarray(outputs.score)

    def score_folds(
        self,
        weights: np.ndarray,
        shares: np.ndarray,
        starts: np.ndarray | None,
        listener: Listener | None,
    ) -> tuple[np.ndarray, Solution]:
        """The held-out deviances, and solutions whose values are those of the training rows.

        Their `x` holds only each fold's last, in the engine's own form.

        Args:
            weights: Those to train on and those to test on, each with one row a fold.
            shares: For each fold, the two parts' shares of the total weight.
            starts: Such an `x`, or None for the problem's own start.
            listener: Hears of each solve.
        """
        own = self._inputs
        by_fold = dict(
            start=np.tile(own["start"], (len(shares), 1)) if starts is None else starts,
            weights=weights[0],
            held_out_weights=weights[1],
            total_weights=shares * own["total_weights"],
        )
        batch = batch_inputs([len(shares)], dict.fromkeys(by_fold, 1))
        inputs = {**own, **by_fold, **batch, "column_squares": own["column_squares"][:0]}
        outputs = self._run(inputs, listener=listener)
        return np.asarray(outputs.score), outputs.solution(False)

    def _run(
        self, inputs: Inputs, finds_lambda_max: bool = False, listener: Listener | None = None
    ) -> Outputs:
        form, folds = self._form, tuple(inputs["batch_shape"].tolist())
        shape = *folds, *inputs["lams"].shape
        types = form.output_types(shape, has_score=finds_lambda_max or bool(folds))
        x_type = form.output_types(folds)["x"] if folds else types["x"]
        outputs = {name: np.empty(*kind) for name, kind in types.items() if name != "x"}
        outputs["x"] = aligned(*x_type)  # So that JAX need not copy a large one.
        arrays = {name: np.asarray(array, order="C") for name, array in inputs.items()}
        settings = {**form.settings, "finds_lambda_max": finds_lambda_max}
        passes = math.prod(shape) * _PASSES if shape else 1
        work = arrays["values"].size * settings["outputs"] * passes
        host_call.perform("solve", settings, arrays, outputs, work, form.loss, listener)
        return Outputs(**outputs)

    def _solution(self, outputs: Outputs) -> Solution:
        outputs = outputs._replace(x=self._to_user(np.asarray(outputs.x)))
        return outputs.solution(self._has_history)

    def _to_flat(self, x0: PyTree) -> np.ndarray:
        x = self._shape.check("x0", x0, np.asarray)
        if not isinstance(x, LinearModel):
            return np.ravel(x)
        return np.append(x.coef, x.intercept + self._shifted_part(np.asarray(x.coef)))

    def _to_user(self, flat: np.ndarray) -> PyTree:
        shape, leading = self._shape, flat.shape[:-1]
        count = math.prod(shape.coef_shape)
        coef = flat[..., :count].reshape(leading + shape.coef_shape)
        if not shape.has_intercept:
            return coef
        intercept = flat[..., count:].reshape(leading + shape.outputs) - self._shifted_part(coef)
        return LinearModel._make((coef, np.asarray(intercept)))

    def _shifted_part(self, coef: np.ndarray) -> float | np.ndarray:
        """`shift @ coef`, without a product that would wake the threads of BLAS."""
        if self._shift is None or not self._shift.any():
            return 0.0
        subscripts = "j,...jk->...k" if self._shape.outputs else "j,...j->..."
        return np.einsum(subscripts, self._shift, coef, dtype=np.float64).astype(coef.dtype)
