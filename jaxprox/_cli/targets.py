"""What a target is: numbers, or classes, and then which."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxprox._cli.labels import identity, number_labels
from jaxprox._cli.names import label_text, listed, quoted
from jaxprox._cli.numerals import is_number
from jaxprox._cli.sample import Sample


def default_loss(sample: Sample) -> str:
    texts = set(() if sample.texts is None else sample.texts)
    if "target" in sample.numbers:
        counts = len(texts), np.unique(sample.numbers["target"]).size
        return "logistic" if 2 in counts else "least-squares"
    # Text among numbers is likelier a slip than a class.
    if len(set(map(identity, texts))) == 2 and not any(map(is_number, texts)):
        return "logistic"
    raise text_in_target(sample)


def text_in_target(sample: Sample) -> ValueError:
    labels = sample.labels()
    index = next(index for index, text in enumerate(labels) if not is_number(text))
    cause = f"{sample.where('target', index)}: {quoted(labels[index])} is not a number"
    advice = f"if {listed(dict.fromkeys(labels))} are classes, pass --loss multinomial or logistic"
    return ValueError(f"{cause}; {advice}")


def find_classes(sample: Sample, loss: str) -> Sequence[float] | Sequence[str]:
    """As numbers if those lose nothing of how the labels are spelt, as they would of 038."""
    labels = sample.labels()
    firsts, _ = number_labels(labels, functools.partial(sample.where, "target"))
    texts = [labels[index] for index in firsts]
    if loss == "logistic" and len(texts) != 2:
        found = f"{len(texts)}: {listed(texts)}"
        raise ValueError(f"logistic needs two labels, but the file has {found}")
    numbers = sample.numbers["target"][firsts].tolist() if "target" in sample.numbers else []
    return numbers if list(map(label_text, numbers)) == list(map(identity, texts)) else texts


def class_numbers(sample: Sample, classes: Sequence[float | str]) -> np.ndarray:
    """For each row, the place of its label among the `classes` of the training file."""
    labels, where = sample.labels(), functools.partial(sample.where, "target")
    known = {identity(text): number for number, text in enumerate(map(label_text, classes))}
    firsts, codes = number_labels(labels, where)
    for index in firsts:
        if identity(label := labels[index]) not in known:
            shown = label if is_number(label) else quoted(label)
            raise ValueError(f"{where(index)}: the label {shown} is not in the training file")
    return np.array([known[identity(labels[index])] for index in firsts])[codes]
