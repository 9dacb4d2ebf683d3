"""The problem that users state."""

from collections.abc import Iterator

from jax import Array

from jaxprox._src.losses.base import Loss
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.sparsifying import is_sparsifying
from jaxprox._src.penalties.zero import as_penalty
from jaxprox._src.problem.function import Function, SmoothFunction
from jaxprox._src.problem.function_objective import FunctionObjective
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.support.checks import Checked, Rule
from jaxprox._src.support.compilation import compiled
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.types import PyTree


@public
class Problem(Checked):
    """The objective `loss(x, *args) + penalty(x)`, as a pytree.

    Args:
        loss: A `Loss`, or any smooth JAX function that returns a scalar.
        penalty: A `Penalty`, or None for none.
        args: Further arguments of a function. Arrays passed here can change without a new
            compilation, unlike arrays that the function closes over.
    """

    def __init__(
        self, loss: SmoothFunction, penalty: Penalty | None = None, args: tuple[object, ...] = ()
    ) -> None:
        if not callable(loss) or isinstance(loss, (Penalty, type)):
            raise TypeError(f"loss must be a jaxprox.Loss or a function, not {loss!r}")
        if not isinstance(args, (tuple, list)):
            raise TypeError(f"args must be a tuple, not {type(args).__name__}: write args=(value,)")
        if args and isinstance(loss, Loss):
            raise TypeError(f"args must be empty: {type(loss).__name__} holds its own data")
        if isinstance(loss, Loss) and not hasattr(loss, "prepared_data"):
            raise TypeError(f"{type(loss).__name__}.__init__ must call super().__init__(A, b)")
        self.loss = loss if isinstance(loss, (Loss, Function)) else Function(loss, tuple(args))
        self.penalty = as_penalty(penalty)

    def __call__(self, x: PyTree) -> Array:
        """Returns the objective at `x`."""
        if x is None:
            raise TypeError("x must hold real numbers, not None")
        return _value(self, self.objective(x).as_variable("x", x))

    def input_rules(self) -> Iterator[Rule]:
        yield from self.loss.input_rules()
        yield from self.penalty.input_rules()

    def objective(self, like: PyTree) -> Objective:
        """The problem as methods see it. A function takes the form of its variable from `like`."""
        if isinstance(self.loss, Loss):
            return LinearObjective(self.loss, self.penalty)
        return FunctionObjective(self.loss, self.penalty, like)

    @property
    def is_sparse_regression(self) -> bool:
        """Whether this is a `Loss` with a penalty that gives zeros, as `L1` does."""
        return isinstance(self.loss, Loss) and is_sparsifying(self.penalty)

    def with_lam(self, lam: float | Array) -> "Problem":
        return replace(self, penalty=replace(self.penalty, lam=lam))

    def require_loss(self, refusal: str) -> Loss:
        """Returns the `Loss`, or raises an error for a plain function."""
        if not isinstance(self.loss, Loss):
            raise TypeError(refusal)
        return self.loss

    def require_sparse_regression(self, purpose: str) -> Loss:
        """Returns the `Loss` if `is_sparse_regression`, and otherwise says what `purpose` needs."""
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
    return problem.loss(x) + problem.objective(x).penalty.on_pytree(x)
