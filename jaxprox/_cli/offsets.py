"""Notices an exposure that was given as the offset, in place of its logarithm."""

import numpy as np
from scipy.special import kl_div, softmax

from jaxprox._cli import output
from jaxprox._cli.names import quoted
from jaxprox._cli.sample import Sample

_WIDEST_SPAN = 50  # Exposures that differ by more than exp(50) do not occur.
_LEAST_EVIDENCE = 20  # A likelihood-ratio statistic.


def check_offset(sample: Sample) -> None:
    """For a loss with a log link. Refuses what cannot be a logarithm, and remarks on a doubt."""
    offsets = sample.numbers.get("offset")
    if offsets is None or offsets.min() < 0:
        return
    opening = f"{sample.file}: the offset {quoted(sample.headings['offset'])}"
    advice = "--offset needs the logarithm of an exposure"
    if np.ptp(offsets) > _WIDEST_SPAN:
        span = f"from {offsets.min():g} to {offsets.max():g}"
        raise ValueError(f"{opening} runs {span}, so it is no logarithm; {advice}")
    targets, weights = sample.numbers["target"], sample.numbers.get("weights", 1)

    def deviance(exposures: np.ndarray) -> float:
        """Of the Poisson model that has only an intercept."""
        rate = np.sum(weights * targets) / np.sum(weights * exposures)
        return np.sum(weights * kl_div(targets, rate * exposures))

    with np.errstate(all="ignore"):
        evidence = len(targets) * np.log(deviance(softmax(offsets)) / deviance(offsets))
    is_whole = (offsets > 0) & (offsets % 1 == 0)  # Years often are, and logarithms are not.
    if evidence > _LEAST_EVIDENCE or is_whole.mean() > 0.5:
        output.note(f"{opening} looks like an exposure; {advice}")
