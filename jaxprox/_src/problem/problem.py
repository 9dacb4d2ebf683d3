"""The problem that users state."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.data.linear_model import Variable
from jaxprox._src.losses.base import Loss, traced_loss
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.except_intercept import ExceptIntercept, on_coef
from jaxprox._src.penalties.sparsifying import is_sparsifying
from jaxprox._src.penalties.traced import traced_penalty
from jaxprox._src.penalties.zero import Zero, as_penalty
from jaxprox._src.problem.flat_term import FlatTerm
from jaxprox._src.problem.function import Function, SmoothFunction
from jaxprox._src.problem.function_objective import FunctionObjective
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.staging.traced import Traced
from jaxprox._src.support import platform
from jaxprox._src.support.checks import Checked, Rule, as_start
from jaxprox._src.support.forks import require_xla
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import holds_user_code, replace
from jaxprox._src.support.trees import Layout, cast, types_of
from jaxprox._src.support.types import PyTree


@public
class Problem(Checked):
    """The objective `loss(x, *args) + penalty(x)`, as a pytree.

    Args:
        loss: A `Loss`, any smooth JAX function that returns a scalar, or None for none.
        penalty: A `Penalty`, or None for none.
        args: Further arguments of a function.
    """

    def __init__(
        self,
        loss: SmoothFunction | None,
        penalty: Penalty | None = None,
        args: tuple[object, ...] = (),
    ) -> None:
        if isinstance(loss, Penalty):
            raise TypeError("loss must be smooth, not a penalty; if there is none, pass None first")
        if loss is None and penalty is not None:
            if args:
                raise TypeError("args must be empty, since there is no loss to take them")
        elif not callable(loss) or isinstance(loss, type):
            raise TypeError(f"loss must be a jaxprox.Loss or a function, not {loss!r}")
        if not isinstance(args, (tuple, list)):
            raise TypeError(f"args must be a tuple, not {type(args).__name__}: write args=(value,)")
        if args and isinstance(loss, Loss):
            raise TypeError(f"args must be empty: {type(loss).__name__} holds its own data")
        if isinstance(loss, Loss) and not hasattr(loss, "prepared_data"):
            raise TypeError(f"{type(loss).__name__}.__init__ must call super().__init__(A, b)")
        self.loss = (
            loss
            if loss is None or isinstance(loss, (Loss, Function, Traced))
            else Function(loss, tuple(args))
        )
        self.penalty = as_penalty(penalty)

    def __call__(self, x: PyTree) -> Array:
        """Returns the objective at `x`."""
        if x is None:
            raise TypeError("x must hold real numbers, not None")
        require_xla()
        with platform.beside(self, x):
            x = self._as_complex_model("x", x) if self.has_complex_data else x
            x = self._without_terms(Zero(), x).as_variable("x", x)
            return _value(self.traced(x), x)

    def input_rules(self) -> Iterator[Rule]:
        yield from self.loss.input_rules() if isinstance(self.loss, Loss) else ()
        yield from self.penalty.input_rules()

    def start_from(self, x0: PyTree) -> PyTree:
        """Checks a user's start, before anything is traced. Only a real `Loss` can do with None."""
        start = as_start(x0)
        if self.has_complex_data:
            return self._as_complex_model("x0", start)
        if start is not None or isinstance(self.loss, Loss):
            return start
        if self.loss is not None:
            raise ValueError("x0 is required when loss is a function")
        for term in self.penalty.as_prox_and_terms().terms:
            if (zeros := term.affine.implied_start()) is not None:
                return zeros
        raise ValueError("x0 is required, since no loss or matrix gives the shape of x")

    def traced(self, like: PyTree) -> "Problem":
        """The same problem for a variable `like` this one, with a user's code as its trace."""
        if not holds_user_code(self):
            return self
        loss = self.loss
        if isinstance(loss, Loss):
            data = loss.prepared_data
            shape = data.model_shape(loss.output_shape).coef_shape
            variable, loss = jax.ShapeDtypeStruct(shape, data.matrix.dtype), traced_loss(loss)
        else:
            variable = types_of(like)
        if isinstance(loss, Function):
            loss = loss.traced(variable)
        return replace(self, loss=loss, penalty=traced_penalty(self.penalty, variable))

    def objective(self, like: PyTree) -> Objective:
        """The problem as methods see it. A function takes the form of its variable from `like`."""
        proximable, terms = self.penalty.as_prox_and_terms()
        objective = self._without_terms(proximable, like)
        terms = tuple(map(on_coef, terms)) if self._has_intercept else terms
        flat = [FlatTerm(term, objective.layout) for term in terms]
        objective = replace(objective, dual_layouts=tuple(term.layout for term in flat))
        return objective.with_terms(term for term in flat if term.layout.size)

    def _without_terms(self, penalty: Penalty, like: PyTree) -> Objective:
        if isinstance(self.loss, Loss) and not self.has_complex_data:
            return LinearObjective(self.loss, penalty)
        penalty = ExceptIntercept(penalty) if self._has_intercept else penalty
        return FunctionObjective(_nothing if self.loss is None else self.loss, penalty, like)

    def _as_complex_model(self, name: str, x: PyTree) -> Variable:
        loss = self.require_loss("only a Loss has data")
        shape = loss.prepared_data.model_shape(loss.output_shape)
        return shape.zeros() if x is None else shape.check(name, x)

    @property
    def _has_intercept(self) -> bool:
        return isinstance(self.loss, Loss) and self.loss.intercept

    @property
    def has_complex_data(self) -> bool:
        """Such a `Loss` is solved as a plain function is."""
        return isinstance(self.loss, Loss) and self.loss.prepared_data.is_complex

    @property
    def has_columns(self) -> bool:
        """Whether each coefficient belongs to a real column of data."""
        return isinstance(self.loss, Loss) and not self.has_complex_data

    def penalty_at(self, x: PyTree) -> Array:
        """The value of the whole penalty, for a checked `x`."""
        return cast(self.penalty, Layout(x).dtype)(x.coef if self._has_intercept else x)

    @property
    def is_sparse_regression(self) -> bool:
        """Whether this is a real `Loss` with a penalty that gives zeros, as `L1` does."""
        return self.has_columns and is_sparsifying(self.penalty)

    def with_lam(self, lam: float | Array) -> "Problem":
        return replace(self, penalty=self.penalty.with_lam_replaced(lam))

    def require_loss(self, refusal: str) -> Loss:
        """Returns the `Loss`, or raises an error for a plain function."""
        if not isinstance(self.loss, Loss):
            raise TypeError(refusal)
        return self.loss

    def require_sparse_regression(self, purpose: str) -> Loss:
        """Returns the `Loss` if the penalty gives zeros, or else says what `purpose` needs."""
        loss = self.require_loss(
            f"{purpose} needs a built-in loss or a subclass of Loss, not a plain function"
        )
        if not is_sparsifying(self.penalty):
            raise TypeError(
                f"{purpose} needs the penalty L1, ElasticNet, GroupLasso, SparseGroupLasso, MCP or "
                f"SCAD, not {type(self.penalty).__name__}"
            )
        return loss


@compiled
def _value(problem: Problem, x: PyTree) -> Array:
    penalty = problem.penalty_at(x)
    return penalty if problem.loss is None else problem.loss(x) + penalty


def _nothing(x: PyTree) -> Array:
    return jnp.zeros((), Layout(x).dtype)
