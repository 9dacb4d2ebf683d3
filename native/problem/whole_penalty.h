// The penalty on all the columns, most of which are zero and are only ever screened.
#pragma once

#include <numeric>

#include "problem/penalty.h"

namespace jaxprox {

// An elastic net, with `groups` a sparse group lasso, or with a `folding` MCP or SCAD, without
// `lam`.
//
// `weights`, `groups` and the bounds are in the user's order, with the outputs of a column side by
// side. A gradient has the columns of one output, then those of the next.
struct WholePenalty {
  Index columns, outputs;
  double l1_ratio;
  bool is_positive;
  Vector weights;  // One for all, or one a coefficient.
  Indices groups;
  Vector group_weights;
  Vector bounds;  // The lower ones and then the upper ones, or empty.
  Folding folding;

  // Whether it is a plain elastic net, perhaps with weights and a sign.
  bool is_plain() const { return groups.empty() && bounds.empty() && folding.gamma == 0; }

  // The penalty on these columns and an intercept, if all others are zero.
  Penalty on(const Indices& chosen, bool has_intercept, double lam) const {
    const Index width = length(chosen) + (has_intercept ? 1 : 0), size = width * outputs;
    Penalty part{lam,
                 Vector(size),
                 Vector(size),
                 Vector(size, -kInfinity),
                 Vector(size, kInfinity),
                 {},
                 {},
                 {},
                 folding,
                 {}};
    Indices renamed(groups.empty() ? 0 : group_weights.size(), -1);
    if (!groups.empty()) part.groups.resize(size);
    for (Index k = 0; k < outputs; ++k) {
      for (Index slot = 0; slot < length(chosen); ++slot) {
        const Index to = k * width + slot, from = chosen[slot] * outputs + k;
        if (groups.empty()) {
          part.l1[to] = l1_ratio * weight(from), part.ridge[to] = (1 - l1_ratio) * weight(from);
          part.lower[to] = lower(from), part.upper[to] = upper(from);
          continue;
        }
        Index& name = renamed[groups[from]];
        if (name < 0) {
          name = length(part.group_weights);
          part.group_weights.push_back((1 - l1_ratio) * group_weights[groups[from]]);
          part.leaders.push_back(to);
        }
        part.l1[to] = l1_ratio * weight(from), part.groups[to] = name;
      }
      if (has_intercept && !groups.empty()) {
        part.groups[(k + 1) * width - 1] = length(part.group_weights);
        part.group_weights.push_back(0), part.leaders.push_back((k + 1) * width - 1);
      }
    }
    if (part.is_concave()) part.l1_at_zero = part.l1;
    return part;
  }

  // Whether nothing holds one of this column's coefficients at zero.
  bool has_no_threshold(Index column, double lam) const {
    return any(outputs, [&](Index k) {
      const Index at = column * outputs + k;
      const double of_group = groups.empty() ? 0 : (1 - l1_ratio) * group_weights[groups[at]];
      return lam * (l1_ratio * weight(at) + of_group) == 0 && (lower(at) != 0 || upper(at) != 0);
    });
  }

  bool excludes_zero(Index column) const {
    return any(outputs, [&](Index k) {
      return lower(column * outputs + k) > 0 || upper(column * outputs + k) < 0;
    });
  }

  bool is_uniform() const { return weights.size() == 1 && groups.empty() && bounds.empty(); }

  // For each column, by how much the gradient exceeds what the penalty can hold at zero, over the
  // column's length. The columns of a group share their score, and `inverse_lengths` are then by
  // group.
  void score(const Vector& gradient, const Vector& inverse_lengths, double lam,
             Vector& scores) const {
    scores.resize(columns);
    if (!groups.empty()) return score_groups(gradient, inverse_lengths, lam, scores);
    const double mirror = is_positive ? -1 : 1, threshold = lam * l1_ratio;
    if (outputs == 1 && is_uniform()) {
      const double held = threshold * weights[0];
      for_each(columns, [&](Index j) {
        scores[j] = (larger(-gradient[j], mirror * gradient[j]) - held) * inverse_lengths[j];
      });
      return;
    }
    std::fill(scores.begin(), scores.end(), -kInfinity);
    for (Index k = 0; k < outputs; ++k) {
      for (Index j = 0; j < columns; ++j) {
        const Index at = j * outputs + k;
        const double slope = gradient[k * columns + j];
        const double pull =
            larger(upper(at) > 0 ? -slope : -kInfinity, lower(at) < 0 ? slope : -kInfinity);
        scores[j] = larger((pull - threshold * weight(at)) * inverse_lengths[j], scores[j]);
      }
    }
  }

  // The least factor on `lam` at which `gradient` moves no penalised coefficient from zero.
  double dual_norm(const Vector& gradient, double lam) const {
    if (is_uniform()) {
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

  double lower(Index coefficient) const {
    if (!bounds.empty()) return bounds[coefficient];
    return is_positive ? 0 : -kInfinity;
  }

  double upper(Index coefficient) const {
    return bounds.empty() ? kInfinity : bounds[columns * outputs + coefficient];
  }

  // One over each group's joint length.
  Vector inverse_lengths_of_groups(const Vector& inverse_lengths) const {
    Vector squares(group_weights.size());
    for (Index at = 0; at < length(groups); ++at)
      squares[groups[at]] += square(1 / inverse_lengths[at / outputs]);
    return tabulate(length(squares), [&](Index g) { return 1 / std::sqrt(squares[g]); });
  }

  void score_groups(const Vector& gradient, const Vector& inverse_lengths, double lam,
                    Vector& scores) const {
    const Index count = length(group_weights);
    Vector kept(count), steepest(count, -kInfinity);
    for (Index k = 0; k < outputs; ++k) {
      const double* slopes = &gradient[k * columns];
      const Index* labels = &groups[k];
      if (l1_ratio == 0) {
        for (Index j = 0; j < columns; ++j) kept[labels[j * outputs]] += square(slopes[j]);
        continue;
      }
      for (Index j = 0; j < columns; ++j) {
        const Index g = labels[j * outputs];
        const double excess = std::abs(slopes[j]) - lam * l1_ratio * weight(j * outputs + k);
        kept[g] += square(larger(excess, 0)), steepest[g] = larger(excess, steepest[g]);
      }
    }
    const Vector of_groups = tabulate(count, [&](Index g) {
      // If no entry passes the L1 term, the way that the steepest has to go counts too.
      const double norm = std::sqrt(kept[g]),
                   pull = (norm > 0) | (l1_ratio == 0) ? norm : steepest[g];
      return (pull - lam * (1 - l1_ratio) * group_weights[g]) * inverse_lengths[g];
    });
    for_each(columns, [&](Index j) { scores[j] = of_groups[groups[j * outputs]]; });
    for (Index k = 1; k < outputs; ++k) {
      for_each(columns,
               [&](Index j) { scores[j] = larger(of_groups[groups[j * outputs + k]], scores[j]); });
    }
  }
};

}  // namespace jaxprox
