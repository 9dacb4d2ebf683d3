"""Names from a user's table, in forms that are safe to write and to print.

Unsafe characters are percent-encoded as in a URL, so `urllib.parse.unquote` restores the name.
"""

import re
from collections.abc import Iterable
from itertools import islice

# What opens a formula, what ends or quotes a cell, and a % that would be decoded.
_ACTIVE = re.compile(
    r"""^[=+\-@\uff1d\uff0b\uff0d\uff20'#]|(?<= )[=+@]|[,;"|]|%(?=[0-9A-Fa-f]{2})"""
)
_MOST_QUOTED = 60
_MOST_LISTED = 8


def _encoded(text: str) -> str:
    return "".join(f"%{byte:02X}" for byte in text.encode())


def inert(name: str) -> str:
    """One cell on one line, which neither a spreadsheet nor a terminal acts on."""
    name = _ACTIVE.sub(lambda found: _encoded(found[0]), name)
    return "".join(letter if letter.isprintable() else _encoded(letter) for letter in name)


def as_word(name: str) -> str:
    """`inert`, and also in ASCII without spaces, so that it reads the same in any locale."""
    return re.sub(r"[^!-~]", lambda found: _encoded(found[0]), inert(name))


def quoted(text: str) -> str:
    """For a message."""
    return repr(text[:_MOST_QUOTED]) + "..." * (len(text) > _MOST_QUOTED)


def listed(texts: Iterable[str]) -> str:
    first = list(islice(texts, _MOST_LISTED + 1))
    return ", ".join(map(quoted, first[:_MOST_LISTED])) + ", ..." * (len(first) > _MOST_LISTED)


def label_text(label: float | str) -> str:
    """A class as its file spells it: 1, not 1.0."""
    return label if isinstance(label, str) else repr(float(label) + 0.0).removesuffix(".0")


def inert_label(label: float | str) -> str:
    return inert(label) if isinstance(label, str) else label_text(label)
