"""Optional methods that are right only for the formula that they were written for."""

from collections.abc import Iterable


def reset_stale_hooks(subclass: type, base: type, formula: str, hooks: Iterable[str]) -> None:
    """If `subclass` replaces an ancestor's `formula`, gives it `base`'s hooks for that ancestor's.

    A subclass of `Logistic` with a `row_loss` of its own must not inherit the logistic conjugate.
    """
    ours = getattr(subclass, formula)
    for hook in hooks:
        author = next(ancestor for ancestor in subclass.__mro__ if hook in vars(ancestor))
        theirs = getattr(author, formula, ours)
        if theirs is not ours and not getattr(theirs, "__isabstractmethod__", False):
            setattr(subclass, hook, vars(base)[hook])
