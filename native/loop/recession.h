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

// Whether no row's loss ever rises along `change`, and some slope only tends to zero. Entries below
// `noise` do not count, and `scale` is that of the prediction.
inline bool fades_for_ever(const Loss& loss, Vector change, double noise, double scale) {
  constexpr int kDoublings = 12;
  const Index count = length(change), rows = loss.rows;
  for (Index at = 0; at < count; ++at) {
    if (!(std::abs(change[at]) > noise && loss.weights[at % rows] > 0)) change[at] = 0;
  }
  const double size = max_norm(change);
  if (!(size > 0)) return false;
  const Vector unit = scaled(scale / size, change);
  const auto slopes_at = [&](double distance) {
    Vector dual;
    loss.evaluate(scaled(distance, unit), dual);
    return loss.slopes(std::move(dual));
  };
  const Vector far = slopes_at(1e231 / larger(scale, 1));
  const auto rises = [&](Index i) {
    const double rise =
        sum(loss.outputs, [&](Index k) { return far[k * rows + i] * unit[k * rows + i]; });
    return !(rise <= 2 * noise * scale / size);
  };
  if (any(rows, rises)) return false;
  Vector steepest(count);
  for (int doubling = -1; doubling < kDoublings; ++doubling) {
    const Vector slopes = slopes_at(std::ldexp(1, doubling) - 0.5);
    for (Index at = 0; at < count; ++at) {
      const double slope = std::abs(slopes[at]);
      steepest[at] = larger(slope, steepest[at]);
      if (slope > 0 && slope < kEpsilon * steepest[at]) return true;
    }
  }
  return false;
}

// Whether an intercept alone can run off, as when a class is missing. No point is needed for that.
inline bool intercept_recedes(const Loss& loss) {
  if (loss.rises_in_every_direction()) return false;
  return any(loss.outputs, [&](Index k) {
    Vector change(loss.rows * loss.outputs);
    std::fill_n(&change[k * loss.rows], loss.rows, -1.0);
    return fades_for_ever(loss, change, 0, 1) ||
           (loss.outputs == 1 && fades_for_ever(loss, scaled(-1, change), 0, 1));
  });
}

// The part of `d` that costs nothing, however far one goes.
inline Vector free_part(const Penalty& h, Vector d) {
  for (Index j = 0; j < h.size(); ++j) d[j] = h.is_free(j) && d[j] >= h.lower[j] ? d[j] : 0;
  return d;
}

struct UnseenPart {
  Vector change;  // `A d`.
  double noise;   // Its error.
};

// For the part `d` of a direction that has no curvature at a prediction.
inline UnseenPart unseen_part(const Objective& objective, const Vector& prediction,
                              const Vector& direction) {
  const Index count = length(direction);
  const double epsilon = objective.epsilon;
  Vector dual;
  objective.loss.evaluate(prediction, dual);
  const Curvature curvature = objective.loss.curvature(prediction, dual);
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
  const Index count = length(point.dual);
  const double scale = objective.prediction_scale(point);
  const Vector sizes = tabulate(count, [&](Index at) { return std::abs(point.dual[at]); });
  const Vector slopes = loss.slopes(sizes);
  const Vector influence = loss.slopes(along(sizes, scale, objective.curvature(point).diagonal()));
  const double mean_slope = total(sizes);
  const auto has_weight = [&](Index at) { return loss.weights[at % loss.rows] > 0; };
  const bool any_faded =
      any(count, [&](Index at) { return slopes[at] <= 1e-3 * mean_slope && has_weight(at); });
  if (is_settled && !any_faded) return false;
  // Rows with less than these shares of the mean slope are taken, in turn, to be those that fade.
  for (const double share : {kInfinity, 1e-3, 1e-7}) {
    Vector beyond = point.prediction;
    for (Index at = 0; at < count; ++at) {
      const bool has_faded = !(influence[at] > share * mean_slope) && point.dual[at] != 0;
      if (has_faded) beyond[at] -= std::copysign(1e3 * scale, point.dual[at]);
    }
    const auto [change, noise] = unseen_part(objective, beyond, direction);
    // Only a fading row sees this line, so `x` may lie on either side of zero along it.
    if (fades_for_ever(loss, change, noise, scale)) return true;
    const bool may_turn = !any(length(direction), [&](Index j) {
      return direction[j] != 0 && objective.penalty.lower[j] == 0;
    });
    if (may_turn && fades_for_ever(loss, scaled(-1, change), noise, scale)) return true;
    if (!any_faded) break;
  }
  return false;
}

}  // namespace jaxprox
