// Finds out that there is no minimum, as `loop/recession.py` does.
//
// The proof is a direction of recession: one that the penalty does not charge for, in which no
// row's loss ever rises and some row's falls for ever. A solve runs off along it, so `x` is the
// candidate, less the part that the rows which still matter can see.
//
// Reference: Albert and Anderson, "On the existence of maximum likelihood estimates in logistic
// regression models", Biometrika 71 (1984).
#pragma once

#include "steps/normal_equations.h"

namespace jaxprox {

// Whether an intercept alone can run off, as when a class is missing. No slope may then oppose it
// anywhere, so the `dual` of any point rules out most cases at once.
inline bool intercept_recedes(const Loss& loss, const Vector& dual) {
  if (loss.rises_in_every_direction()) return false;
  const auto recedes = [&](Index k, double sign) {
    if (any(loss.rows, [&](Index i) { return sign * dual[k * loss.rows + i] > 0; })) return false;
    Vector change(loss.rows * loss.outputs);
    std::fill_n(&change[k * loss.rows], loss.rows, sign);
    return loss.fades_for_ever(std::move(change), 0, 1);
  };
  return any(loss.outputs,
             [&](Index k) { return recedes(k, -1) || (loss.outputs == 1 && recedes(k, 1)); });
}

// The part of `d` that costs nothing, however far one goes.
inline Vector free_part(const Penalty& h, Vector d) {
  for (Index j = 0; j < h.size(); ++j)
    d[j] = h.is_free(j) && std::isinf(h.bound(j, d[j])) ? d[j] : 0;
  return d;
}

struct UnseenPart {
  Vector change;  // `A d`.
  double noise;   // Its error.
};

// For the part `d` of a direction that has no curvature.
inline UnseenPart unseen_part(const Objective& objective, const Curvature& curvature,
                              const Vector& direction) {
  const Index count = length(direction);
  const double epsilon = objective.epsilon;
  const Vector diagonal = objective.weighted_squares(curvature.diagonal());
  const Vector lengths = tabulate(count, [&](Index j) { return std::sqrt(diagonal[j]); });
  const Vector scaling =
      tabulate(count, [&](Index j) { return direction[j] != 0 ? divide(1, lengths[j]) : 0; });
  const double size = max_norm(entrywise(direction, lengths));
  const Vector gradient = objective.pull_back(curvature.apply(objective.predict(direction)));
  const NormalEquations equations{objective, curvature, scaling, true};
  const Vector seen = equations.solve(gradient, scaled(8 * epsilon * size, lengths)).move;
  Vector unseen = objective.contrasts(along(direction, -1, seen));
  // An outlier in a faded row would magnify what is only the error of that difference.
  for (Index j = 0; j < count; ++j) {
    if (diagonal[j] > 0 && std::abs(unseen[j]) * lengths[j] <= std::cbrt(epsilon) * size)
      unseen[j] = 0;
  }
  unseen = free_part(objective.penalty, std::move(unseen));
  const double squares = dot(diagonal, entrywise(unseen, unseen));
  const double terms = std::sqrt(divide(squares, total(curvature.diagonal())));
  return {objective.predict(unseen), 4 * std::pow(epsilon, 2.0 / 3) * terms};
}

// Whether free columns have a direction of recession. If the solve `is_settled`, only faded rows
// can hide one.
inline bool columns_recede(const Objective& objective, const Point& point, bool is_settled) {
  const Loss& loss = objective.loss;
  if (loss.rises_in_every_direction()) return false;
  const Vector direction = free_part(objective.penalty, point.x);
  if (!objective.uses_columns(
          mask_of(length(direction), [&](Index j) { return direction[j] != 0; }))) {
    return false;
  }
  const double scale = objective.prediction_scale(point);
  const bool any_faded = loss.may_have_faded(point.prediction, point.dual);
  if (is_settled && !any_faded) return false;
  for (int guess = 0; guess < Loss::kNumLimits; ++guess) {
    const Curvature curvature = loss.curvature_in_limit(point.prediction, point.dual, scale, guess);
    const auto [change, noise] = unseen_part(objective, curvature, direction);
    // Only a fading row sees this line, so `x` may lie on either side of zero along it.
    if (loss.fades_for_ever(change, noise, scale)) return true;
    const bool may_turn = !any(length(direction), [&](Index j) {
      return direction[j] != 0 && !std::isinf(objective.penalty.bound(j, -direction[j]));
    });
    if (may_turn && loss.fades_for_ever(scaled(-1, change), noise, scale)) return true;
    if (!any_faded) break;
  }
  return false;
}

}  // namespace jaxprox
