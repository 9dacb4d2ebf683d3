"""Cox's partial likelihood as a function of the whole prediction.

Each event adds a term `log(sum(weights * exp(z))) - z[own]`, where the sum is over those at risk.
So the loss is a sum of cross-entropies of softmaxes, whose sums `risk_runs` finds all at once.

Reference:
    Efron, "The efficiency of Cox's likelihood function for censored data", Journal of the
    American Statistical Association 72 (1977).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.data.data import Data
from jaxprox._src.data.risk_sets import RiskSets
from jaxprox._src.losses.risk_runs import RiskRuns, relative_risks
from jaxprox._src.losses.whole_loss import Curvature, DualTrial, WholeLoss
from jaxprox._src.support.numerics import divide, dot, epsilon, typical_size

_STRETCHES = (0.0, 2.0, 8.0)
_MOST_NOISE = 1e-4
_NEARNESS = 50
_WIDEST_CHANGE = 0.5  # At 1, a chance could turn negative.


class _Terms(NamedTuple):
    """For each row's term: the `level` less its `z`, and its sum over `exp(level)`."""

    leads: Array
    sums: Array


class PartialLikelihood(WholeLoss):
    """The targets say which rows are events."""

    def __init__(self, data: Data, risk_sets: RiskSets, is_efron: bool) -> None:
        super().__init__(data, ())
        self._sets = jax.tree.map(jnp.asarray, risk_sets)
        self._total_weight = jnp.asarray(data.total_weight, self.weights.dtype)
        self._event_weights = self.weights * self.targets
        self._is_event = self._event_weights > 0
        self._term_weights, self._tie_shares = self._event_weights, None
        if is_efron:
            self._term_weights, self._tie_shares = self._efron_terms()

    def __call__(self, prediction: Array) -> Array:
        z = self.with_offset(prediction)
        terms = self._terms(z)
        logs = jnp.log(self._total_weight * terms.sums)
        return dot(self._term_weights, logs) + dot(self._event_weights, terms.leads)

    def curvature(self, prediction: Array, dual: Array) -> Curvature:
        """Its `diagonal` is an estimate: each row's expected number of events.

        It is kept near the row's slope. An outlier whose event is certain has neither, and a floor
        under a lesser entry would add curvature where the rows' coupling leaves none.
        """
        slopes = jnp.abs(dual)
        diagonal = jnp.clip(dual + self._event_weights, slopes / _NEARNESS, slopes * _NEARNESS)
        return self.coupled_curvature(prediction, diagonal)

    def gap(self, prediction: Array, trial: DualTrial) -> Array:
        """The conjugate of a sum is at most that of its terms, for any split of the dual point.

        Here each softmax `p` becomes `p * (1 + change - p'change)`, and is then mixed with
        certainty about the events that happened. Its divergence from `p` is at most chi-squared.
        """
        z, shrinkage = self.with_offset(prediction), 1 - trial.factor
        terms, weights = self._terms(z), self._term_weights
        of_change = jnp.abs(dot(trial.change, trial.corrected - trial.gradient))
        is_seen = trial.gradient + self._event_weights > 0
        of_change = jnp.where(_spread(trial.change, is_seen) <= _WIDEST_CHANGE, of_change, jnp.inf)
        rarities = self._event_weights * jnp.exp(jnp.where(self._is_event, terms.leads, 0))
        odds = terms.sums * divide(self._among_ties(rarities), self._among_ties(weights) ** 2)
        odds = jnp.maximum(odds if self._tie_shares is None else odds / (1 - self._tie_shares), 1)
        of_mixing = jnp.minimum(2 * shrinkage**2 * (odds - 1), shrinkage * jnp.log(odds))
        of_mixing = jnp.where(self._is_event & (shrinkage > 0), of_mixing, 0)
        return 2 * of_change + dot(weights, of_mixing)

    def is_dual_feasible(self, dual: Array) -> Array:
        return jnp.ones(len(dual), bool)  # No row can be judged by itself.

    def prediction_scale(self, prediction: Array, dual: Array, value: Array) -> Array:
        return jnp.ones_like(value)

    def may_have_faded(self, prediction: Array, dual: Array) -> Array:
        spread = _spread(self.with_offset(prediction), self.has_weight)
        return jnp.exp(-spread) < epsilon(prediction) ** (1 / 3)

    def curvature_in_limit(
        self, prediction: Array, dual: Array, scale: Array, guess: Array
    ) -> Curvature:
        beyond = jnp.array(_STRETCHES, prediction.dtype)[guess] * prediction
        curvature = self.curvature(beyond, jax.grad(self)(beyond))
        return curvature.on_rows((guess > 0) & (curvature.diagonal > epsilon(dual) * self.weights))

    def fades_for_ever(self, change: Array, noise: Array, scale: Array) -> Array:
        """So it is if every event leads all who are at risk with it, and strictly leads some."""
        noise = jnp.minimum(noise, _MOST_NOISE * typical_size(change))
        both = jnp.stack([change, -change])
        least, negated_most = jax.vmap(self._least_while_at_risk)(both)
        overtakes = jnp.any(change > least + noise, where=self.has_weight)
        return ~overtakes & jnp.any(change < -negated_most - 4 * noise, where=self.has_weight)

    def _terms(self, z: Array) -> _Terms:
        sets = self._sets
        if sets.leaves is None:
            runs = RiskRuns.of_strata(sets.opens, sets.joins)
        else:
            runs = RiskRuns.of_ranges(sets.joins, self._ends() - 1)
        levels, sums = (by_time[sets.joins] for by_time in runs.sums(self.weights, z))
        if self._tie_shares is not None:
            risks = relative_risks(self._event_weights, z - levels)
            sums -= self._tie_shares * self._among_ties(risks)
        # An event without weight keeps its term, so that its weight has a derivative.
        has_term = self._is_event | ((self.targets > 0) & (sums > 0))
        return _Terms(jnp.where(has_term, levels - z, 0), jnp.where(has_term, sums, 1))

    def _ends(self) -> Array:
        """For each row, the number of the time after the last at which it is at risk."""
        sets, count = self._sets, len(self.weights)
        numbers = jnp.arange(count, dtype=jnp.int32)
        openings = jnp.append(jnp.where(sets.opens, numbers, count)[1:], jnp.int32(count))
        ends = lax.cummin(openings, reverse=True)[sets.joins]
        return ends if sets.leaves is None else jnp.minimum(ends, sets.leaves)

    def _among_ties(self, by_row: Array) -> Array:
        """For each row, the sum over the rows with its time."""
        return jax.ops.segment_sum(by_row, self._sets.joins, len(by_row))[self._sets.joins]

    def _efron_terms(self) -> tuple[Array, Array]:
        """Of `d` tied events, each has their mean weight, and the `k`th sees `k / d` gone."""
        sets, dtype = self._sets, self.weights.dtype
        is_event = self._is_event.astype(jnp.int32)
        counts = jax.ops.segment_sum(is_event, sets.joins, len(is_event))
        so_far = jnp.cumsum(jnp.zeros_like(is_event).at[sets.places].set(is_event))
        ranks = jnp.cumsum(counts)[sets.joins] - so_far[sets.places]
        unit = divide(is_event.astype(dtype), counts[sets.joins].astype(dtype))
        means = unit * self._among_ties(self._event_weights)
        return jnp.where(counts[sets.joins] > 0, means, self._event_weights), unit * ranks.astype(
            dtype
        )

    def _least_while_at_risk(self, values: Array) -> Array:
        """For each row, the least value of the events that happen while it is at risk."""
        sets, count, ends = self._sets, len(values), self._ends()

        def double(level: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
            """`windows[k]` is the least in `width` times from `k`. Two of them cover a range."""
            (windows, least), width = loop, 1 << level
            covered = jnp.minimum(windows[sets.joins], windows[ends - width])
            least = jnp.where(ends - sets.joins >= width, covered, least)
            return jnp.minimum(windows, jnp.roll(windows, -width)), least

        nothing = jnp.full_like(values, jnp.inf)
        start = nothing.at[sets.joins].min(jnp.where(self._is_event, values, jnp.inf)), nothing
        return lax.fori_loop(jnp.int32(0), jnp.int32(count.bit_length()), double, start)[1]


def _spread(values: Array, counts: Array) -> Array:
    most = jnp.max(values, where=counts, initial=-jnp.inf)
    return most - jnp.min(values, where=counts, initial=jnp.inf)
