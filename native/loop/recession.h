// Finds out that there is no minimum, as `certify/recession.py` does.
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

// Whether the several outputs of every row change alike. Far out, their rounding would part.
inline bool is_common(const Loss& loss, const Vector& change, double noise) {
  return loss.outputs > 1 && !any(length(change), [&](Index at) {
           const Index row = at % loss.rows;
           return loss.weights[row] > 0 && std::abs(change[at] - change[row]) > noise;
         });
}

constexpr int kMostProjections = 4;

struct UnseenPart {
  Vector change;  // `A d`.
  double noise;   // Its error.
};

// For the part `d` of a direction that has no curvature.
inline UnseenPart unseen_part(const Objective& objective, const Curvature& curvature,
                              const Vector& candidate) {
  // Errors are measured against the direction, so a part that changes nothing would hide the rest.
  const Vector direction = objective.contrasts(candidate);
  const Index count = length(direction);
  const double epsilon = objective.epsilon;
  const Vector diagonal = objective.weighted_squares(curvature.diagonal());
  const Vector lengths = tabulate(count, [&](Index j) { return std::sqrt(diagonal[j]); });
  const double size = max_norm(entrywise(direction, lengths));
  const Vector floor = scaled(8 * epsilon * size, lengths);
  Vector scaling =
      tabulate(count, [&](Index j) { return candidate[j] != 0 ? divide(1, lengths[j]) : 0; });
  Vector unseen = direction;
  for (int left = kMostProjections; left > 0; --left) {
    const Vector gradient = objective.pull_back(curvature.apply(objective.predict(unseen)));
    const NormalEquations equations{objective, curvature, scaling, true};
    unseen = objective.contrasts(along(unseen, -1, equations.solve(gradient, floor).move));
    // An outlier in a faded row would magnify what is only the error of that difference.
    bool has_dropped = false;
    for (Index j = 0; j < count; ++j) {
      if (diagonal[j] > 0 && std::abs(unseen[j]) * lengths[j] <= std::cbrt(epsilon) * size) {
        has_dropped |= scaling[j] != 0;
        unseen[j] = scaling[j] = 0;
      }
    }
    // Among dependent columns, the others must make up for a small entry that was no error.
    if (!has_dropped || max_norm(unseen) == 0) break;
  }
  unseen = free_part(objective.penalty, std::move(unseen));
  const double squares = dot(diagonal, entrywise(unseen, unseen));
  const double terms = std::sqrt(divide(squares, total(curvature.diagonal())));
  const double noise = 4 * std::pow(epsilon, 2.0 / 3) * terms;
  const Vector change = objective.predict(unseen);
  return {is_common(objective.loss, change, noise) ? Vector(length(change)) : change, noise};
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
