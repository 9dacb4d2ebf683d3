"""Denoising and deblurring, with their objectives in NumPy."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

import jaxprox as jp

ACCURACY = 1e-4


class Trial(NamedTuple):
    """A solver at one setting, stopped after the fewest iterations that are accurate enough."""

    name: str
    setting: str
    iterations: int
    run: Callable[[], ArrayLike]


class Restoration(NamedTuple):
    """`|blur(x) - observed|^2 / 2 + lam TV(x)`. The blur is periodic, or None for none."""

    observed: np.ndarray
    transfer: np.ndarray | None
    lam: float
    optimum: float = np.nan

    @classmethod
    def of(cls, image: np.ndarray, noise: float, lam: float, width: float | None) -> Self:
        """`width` is the standard deviation of a Gaussian blur, in pixels."""
        transfer = None
        if width is not None:
            down, across = np.fft.fftfreq(image.shape[0]), np.fft.rfftfreq(image.shape[1])
            transfer = np.exp(-2 * (np.pi * width) ** 2 * (down[:, None] ** 2 + across**2))
        clean = cls(image, transfer, lam)
        errors = noise * np.random.default_rng(0).normal(size=image.shape)
        return clean._replace(observed=clean.blur(image) + errors)

    def blur(self, x: np.ndarray) -> np.ndarray:
        x = x.reshape(self.observed.shape)
        return x if self.transfer is None else scipy.fft.irfft2(self.transfer * scipy.fft.rfft2(x))

    def value(self, x: np.ndarray) -> float:
        x = x.reshape(self.observed.shape)
        down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        variation = np.sqrt(down**2 + across**2).sum()
        return np.sum((self.blur(x) - self.observed) ** 2) / 2 + self.lam * variation

    def error(self, x: np.ndarray) -> float:
        return self.value(x) / self.optimum - 1

    def with_optimum(self, tight: jp.Solution) -> Self:
        """From a much tighter solve. For denoising, it is a lower bound by duality."""
        if self.transfer is not None:
            return self._replace(optimum=self.value(np.asarray(tight.x)))
        down, across = map(np.array, tight.dual)
        down[-1], across[:, -1] = 0, 0
        excess = np.maximum(np.hypot(down, across) / self.lam, 1)
        pull = np.diff(down / excess, axis=0, prepend=0) + np.diff(
            across / excess, axis=1, prepend=0
        )
        return self._replace(optimum=-np.sum(pull * (self.observed + pull / 2)))
