"""Whether this process has taken its files to number their columns from 0 or from 1.

A file does not say. One that counts from 0 but never uses that column reads as if it counted
from 1, so two parts of one data set can be misaligned by a column. A matrix would lose a mark
as soon as it was scaled or sliced, so the reader's guesses are kept here, for `shard` to compare.
"""

_guesses: dict[str, int] = {}


def note_first_index(path: str, guess: int | None) -> None:
    """Records the reader's guess for a file. None says that the caller has chosen."""
    _guesses.pop(path, None)
    if guess is not None:
        _guesses[path] = guess


def guessed_first_indices() -> set[int]:
    return set(_guesses.values())
