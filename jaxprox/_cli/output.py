"""What the command prints and writes."""

import contextlib
import json
import math
import os
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING

from jaxprox._src.support.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Cell = float | str
Row = Mapping[str, Cell]
Drawing = Callable[["Axes"], object]

_PLOT_FORMATS = (".png", ".pdf", ".svg")


def check_destinations(out: str | None, plot: str | None, inputs: list[str | None]) -> None:
    """Refuses now what could not be written after the solve."""
    if plot is not None:
        require("matplotlib.figure", "plot")
        if Path(plot).suffix.lower() not in _PLOT_FORMATS:
            raise ValueError(f"--plot {plot}: the name must end in {', '.join(_PLOT_FORMATS)}")
    taken = [Path(name).resolve() for name in inputs if name is not None]
    for flag, name in (("--out", out), ("--plot", plot)):
        if name is None:
            continue
        path = Path(name).resolve()
        if path in taken:
            raise ValueError(f"{flag} {name}: this would overwrite another file of this command")
        if path.exists() and not path.is_file():
            raise ValueError(f"{flag} {name}: this is not a regular file")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise ValueError(f"{flag} {name}: the folder is missing or cannot be written")
        taken.append(path)


@contextlib.contextmanager
def replacing(name: str) -> Iterator[IO[bytes]]:
    """A file that takes the place of `name` only once it is whole."""
    path = Path(name).resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")

    def abandon(*_: object) -> None:
        raise SystemExit(128 + signal.SIGINT)

    handler = signal.signal(signal.SIGINT, abandon)
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
        signal.signal(signal.SIGINT, handler)


def write_plot(name: str, draw: Drawing) -> None:
    figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
    draw(figure.subplots())
    with replacing(name) as file:
        figure.savefig(file, format=Path(name).suffix[1:].lower(), dpi=150)


def _shown(key: str, value: Cell) -> str:
    if key == "time":
        return f"{value:.3f} s"
    return format(value, "#.10g" if key == "objective" else ".6g" if type(value) is float else "")


def _without_nan(value: object) -> object:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(fields: Mapping[str, object]) -> str:
    return json.dumps(_without_nan(fields))


def note(text: str) -> None:
    print(f"jaxprox: {text}", file=sys.stderr)


def summary_lines(summary: Row) -> list[str]:
    width = max(map(len, summary))
    return [f"{key:{width}}  {_shown(key, value)}" for key, value in summary.items()]


def table_lines(rows: list[Row]) -> list[str]:
    """Below a blank line, if there are any."""
    if not rows:
        return []
    table = [list(rows[0]), *([_shown(*cell) for cell in row.items()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["", *("  ".join(map(str.rjust, line, widths)) for line in table)]
