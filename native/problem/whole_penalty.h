// The penalty on all the columns, most of which are zero and are only ever screened.
#pragma once

#include <numeric>

#include "problem/penalty.h"

namespace jaxprox {

// An elastic net, or with `groups` a sparse group lasso, without its `lam`.
//
// `weights` and `groups` are in the user's order, with the outputs of a column side by side. A
// gradient has the columns of one output, then those of the next.
struct WholePenalty {
  Index columns, outputs;
  double l1_ratio;
  bool is_positive;
  Vector weights;  // One for all, one a coefficient, or one a group.
  Indices groups;

  // The penalty on these columns and an intercept, if all others are zero.
  Penalty on(const Indices& chosen, bool has_intercept, double lam) const {
    const Index width = length(chosen) + (has_intercept ? 1 : 0), size = width * outputs;
    Penalty part{lam, Vector(size), Vector(size), Vector(size, -kInfinity), {}, {}};
    Indices renamed(groups.empty() ? 0 : weights.size(), -1);
    if (!groups.empty()) part.groups.resize(size);
    for (Index k = 0; k < outputs; ++k) {
      for (Index slot = 0; slot < length(chosen); ++slot) {
        const Index to = k * width + slot, from = chosen[slot] * outputs + k;
        if (groups.empty()) {
          part.l1[to] = l1_ratio * weight(from), part.ridge[to] = (1 - l1_ratio) * weight(from);
          if (is_positive) part.lower[to] = 0;
          continue;
        }
        Index& name = renamed[groups[from]];
        if (name < 0) {
          name = length(part.group_weights);
          part.group_weights.push_back((1 - l1_ratio) * weights[groups[from]]);
        }
        part.l1[to] = l1_ratio, part.groups[to] = name;
      }
      if (has_intercept && !groups.empty()) {
        part.groups[(k + 1) * width - 1] = length(part.group_weights);
        part.group_weights.push_back(0);
      }
    }
    return part;
  }

  // Whether nothing holds one of this column's coefficients at zero.
  bool has_no_threshold(Index column, double lam) const {
    return any(outputs, [&](Index k) {
      const Index at = column * outputs + k;
      if (groups.empty()) return lam * l1_ratio * weight(at) == 0;
      return lam * (l1_ratio + (1 - l1_ratio) * weights[groups[at]]) == 0;
    });
  }

  // For each column, by how much the gradient exceeds what the penalty can hold at zero, over the
  // column's length. The columns of a group share their score, and count with their joint length.
  void score(const Vector& gradient, const Vector& inverse_lengths, double lam,
             Vector& scores) const {
    scores.resize(columns);
    if (!groups.empty()) return score_groups(gradient, inverse_lengths, lam, scores);
    const double mirror = is_positive ? -1 : 1, threshold = lam * l1_ratio;
    const auto excess = [&](Index j, double slope, double factor) {
      return (larger(-slope, mirror * slope) - threshold * factor) * inverse_lengths[j];
    };
    if (outputs == 1 && weights.size() == 1) {
      const double factor = weights[0];
      for_each(columns, [&](Index j) { scores[j] = excess(j, gradient[j], factor); });
      return;
    }
    std::fill(scores.begin(), scores.end(), -kInfinity);
    for (Index k = 0; k < outputs; ++k) {
      for (Index j = 0; j < columns; ++j) {
        scores[j] =
            larger(excess(j, gradient[k * columns + j], weight(j * outputs + k)), scores[j]);
      }
    }
  }

  // The least factor on `lam` at which `gradient` moves no penalised coefficient from zero.
  double dual_norm(const Vector& gradient, double lam) const {
    if (groups.empty() && weights.size() == 1) {
      const double mirror = is_positive ? -1 : 1;
      const double pull = largest(
          length(gradient), [&](Index j) { return larger(-gradient[j], mirror * gradient[j]); });
      return lam * weights[0] * pull == 0 ? 0
                                          : divide(pull, lam * l1_ratio * weights[0], kInfinity);
    }
    Indices all(columns);
    std::iota(all.begin(), all.end(), 0);
    return on(all, false, lam).dual_norm(scaled(-1, gradient));
  }

  double weight(Index coefficient) const { return weights[weights.size() == 1 ? 0 : coefficient]; }

  void score_groups(const Vector& gradient, const Vector& inverse_lengths, double lam,
                    Vector& scores) const {
    Vector kept(weights.size()), steepest(weights.size()), squares(weights.size());
    for (Index j = 0; j < columns; ++j) {
      for (Index k = 0; k < outputs; ++k) {
        const Index g = groups[j * outputs + k];
        const double slope = std::abs(gradient[k * columns + j]);
        kept[g] += square(larger(slope - lam * l1_ratio, 0));
        steepest[g] = larger(slope, steepest[g]);
        squares[g] += square(1 / inverse_lengths[j]);
      }
    }
    const Vector of_groups = tabulate(length(weights), [&](Index g) {
      // If no entry passes the L1 term, the way that the steepest has to go counts too.
      const double pull = kept[g] > 0 ? std::sqrt(kept[g]) : steepest[g] - lam * l1_ratio;
      return (pull - lam * (1 - l1_ratio) * weights[g]) / std::sqrt(squares[g]);
    });
    for (Index j = 0; j < columns; ++j) {
      scores[j] = -kInfinity;
      for (Index k = 0; k < outputs; ++k) {
        scores[j] = larger(of_groups[groups[j * outputs + k]], scores[j]);
      }
    }
  }
};

}  // namespace jaxprox
