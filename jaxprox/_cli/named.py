"""A table's coefficients by name, as the command prints them."""

from collections.abc import Sequence

import numpy as np

from jaxprox._cli.coefficients import Coefficients
from jaxprox._cli.names import inert, inert_label


def as_fields(model: Coefficients, names: Sequence[str], index: int) -> dict[str, object]:
    """For JSON, the fit at one of its `lam`. A multinomial value is a list, in order of labels."""
    outputs = slice(None) if model.loss == "multinomial" else 0
    values = (model.coef[:, index, outputs] + 0.0).tolist()  # The sum turns -0.0 into 0.0.
    fields: dict[str, object] = {"coefficients": dict(zip(names, values, strict=True))}
    if model.intercept is not None:
        fields["intercept"] = model.intercept[index, outputs].tolist()
    return fields


def as_lines(model: Coefficients, names: Sequence[str]) -> list[str]:
    """The coefficients that are not zero, at the last `lam`."""
    headings, remarks = ["coefficient"], []
    if len(model.lams) > 1:
        remarks.append(f"At lam {model.lams[-1]:.6g}:")
    if model.labels is not None:
        labels = [inert_label(label) for label in model.labels]
        if model.loss == "multinomial":
            headings = labels
        else:
            remarks.append(f"A positive score means {labels[1]} rather than {labels[0]}.")
    rows = [(inert(n), row) for n, row in zip(names, model.coef[:, -1], strict=True) if row.any()]
    if model.intercept is not None:
        rows.insert(0, ("(intercept)", model.intercept[-1]))
    if not rows:
        return []
    table = [
        ["name", *headings],
        *([n, *(f"{v:.6g}" for v in np.add(row, 0.0))] for n, row in rows),
    ]
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = ["  ".join([n.ljust(first), *map(str.rjust, cells, widths)]) for n, *cells in table]
    return ["", *remarks, *lines]
