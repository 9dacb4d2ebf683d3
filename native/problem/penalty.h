// The penalty on the coordinates of a working set.
#pragma once

#include "support/vectors.h"

namespace jaxprox {

inline double soft_threshold(double v, double threshold) {
  return v - larger(-threshold, smaller(threshold, v));
}

// `lam * (sum(l1 |x| + ridge x^2 / 2) + sum(group_weights * |x of the group|))`, with `x >= lower`.
//
// A penalty with groups has no ridge and no bounds. Steps must be equal within each group.
struct Penalty {
  double lam = 0;
  Vector l1, ridge;
  Vector lower;    // Zero or minus infinity.
  Indices groups;  // Empty if the penalty is separable.
  Vector group_weights;

  Index size() const { return length(l1); }
  bool is_separable() const { return groups.empty(); }

  bool is_free(Index j) const {
    return lam * (l1[j] + ridge[j] + (is_separable() ? 0 : group_weights[groups[j]])) == 0;
  }

  Mask free_entries() const {
    return mask_of(size(), [&](Index j) { return is_free(j); });
  }

  // Whether the penalty's slope jumps where this coordinate alone passes zero.
  bool has_kink(Index j) const { return lam * l1[j] > 0 || lower[j] == 0; }

  // At a point within the bounds.
  double value(const Vector& x) const {
    double result = sum(
        size(), [&](Index j) { return std::abs(x[j]) * (l1[j] + ridge[j] * std::abs(x[j]) / 2); });
    if (!is_separable()) result += dot(group_weights, group_norms(x));
    return lam * result;
  }

  // `value(y) - value(x)`, without cancellation.
  double change(const Vector& x, const Vector& y) const {
    double result = sum(size(), [&](Index j) {
      const double from = std::abs(x[j]), to = std::abs(y[j]);
      return (to - from) * (l1[j] + ridge[j] * (to + from) / 2);
    });
    if (!is_separable()) {
      const Vector from = group_norms(x), to = group_norms(y);
      const Vector growth = group_sums([&](Index j) { return (y[j] - x[j]) * (y[j] + x[j]); });
      result += sum(length(growth),
                    [&](Index g) { return group_weights[g] * divide(growth[g], from[g] + to[g]); });
    }
    return lam * result;
  }

  Vector prox(Vector v, const Vector& steps) const {
    const double strength = lam;
    for_each(size(), [&](Index j) {
      const double step = strength * steps[j];
      v[j] = larger(lower[j], soft_threshold(v[j], step * l1[j])) / (1 + step * ridge[j]);
    });
    if (is_separable()) return v;
    const Vector norms = group_norms(v);
    for (Index j = 0; j < size(); ++j) {
      const double norm = norms[groups[j]], threshold = lam * steps[j] * group_weights[groups[j]];
      v[j] = norm <= threshold ? 0 : v[j] * (1 - threshold / norm);
    }
    return v;
  }

  // `prox(x - steps * gradient)`.
  Vector prox_step(const Vector& x, const Vector& gradient, const Vector& steps) const {
    return prox(tabulate(size(), [&](Index j) { return x[j] - steps[j] * gradient[j]; }), steps);
  }

  // `u' J (steps * u)`, where `J` is the Jacobian of the prox at the point that it maps to `p`.
  double prox_slope(const Vector& p, const Vector& steps, const Vector& u) const {
    const double strength = lam;
    const auto own = [&](Index j) {
      const double slope = steps[j] * u[j] * u[j] / (1 + strength * steps[j] * ridge[j]);
      return p[j] != 0 ? slope : 0;
    };
    if (is_separable()) return sum(size(), own);
    const Vector norms = group_norms(p), radial = group_sums([&](Index j) { return u[j] * p[j]; });
    double result = 0;
    for (Index j = 0; j < size(); ++j) {
      if (p[j] == 0) continue;
      const Index g = groups[j];
      const double kept = norms[g] / (norms[g] + lam * steps[j] * group_weights[g]);
      result += kept * own(j) + (1 - kept) * steps[j] * u[j] * p[j] * radial[g] / square(norms[g]);
    }
    return result;
  }

  // The gradient in the coordinates that are not zero.
  Vector gradient(const Vector& x) const {
    Vector result = tabulate(size(), [&](Index j) {
      return x[j] == 0 ? 0 : lam * (std::copysign(l1[j], x[j]) + ridge[j] * x[j]);
    });
    if (is_separable()) return result;
    const Vector norms = group_norms(x);
    for (Index j = 0; j < size(); ++j) {
      result[j] += lam * group_weights[groups[j]] * divide(x[j], norms[groups[j]]);
    }
    return result;
  }

  // The product of the Hessian at `x` with `d`, which is zero where `x` is.
  Vector times_hessian(const Vector& x, const Vector& d) const {
    if (is_separable()) return tabulate(size(), [&](Index j) { return lam * ridge[j] * d[j]; });
    const Vector norms = group_norms(x), radial = group_sums([&](Index j) { return d[j] * x[j]; });
    return tabulate(size(), [&](Index j) {
      const Index g = groups[j];
      const double across = d[j] - divide(x[j], norms[g]) * divide(radial[g], norms[g]);
      return lam * group_weights[g] * divide(across, norms[g]);
    });
  }

  // Replaces each value, which is not negative, by the largest in its group.
  Vector max_over_blocks(Vector values) const {
    if (is_separable()) return values;
    Vector most(group_weights.size());
    for (Index j = 0; j < size(); ++j) most[groups[j]] = larger(values[j], most[groups[j]]);
    for (Index j = 0; j < size(); ++j) values[j] = most[groups[j]];
    return values;
  }

  // How hard `v` pulls a coordinate away from zero.
  double pull(Index j, double v) const { return lower[j] == 0 ? v : std::abs(v); }

  // The least factor on `lam` that makes `v` a subgradient at zero, free entries aside.
  double dual_norm(const Vector& v) const {
    if (is_separable()) {
      return largest(size(), [&](Index j) {
        return is_free(j) || !(pull(j, v[j]) > 0) ? 0
                                                  : divide(pull(j, v[j]), lam * l1[j], kInfinity);
      });
    }
    // What a group keeps of `v` is convex and falling in the factor, so Newton's method rises to
    // each root from zero.
    Vector factors(group_weights.size());
    for (bool is_rising = true; is_rising;) {
      const Vector kept = tabulate(size(), [&](Index j) {
        return is_free(j) ? 0 : larger(std::abs(v[j]) - factors[groups[j]] * lam * l1[j], 0);
      });
      const Vector norms = group_norms(kept);
      const Vector rates = group_sums([&](Index j) { return kept[j] * l1[j]; });
      is_rising = false;
      for (Index g = 0; g < length(factors); ++g) {
        const double excess = norms[g] - factors[g] * lam * group_weights[g];
        const double rise = divide(excess, lam * (divide(rates[g], norms[g]) + group_weights[g]));
        is_rising |= rise > 4 * kEpsilon * factors[g];
        factors[g] += larger(rise, 0);
      }
    }
    return max_norm(factors);
  }

  struct ScaledConjugate {
    double factor, conjugate;
  };

  // A factor `t <= most` and the conjugate at `t v`, which is finite, free entries aside.
  ScaledConjugate scaled_conjugate(const Vector& v, double most) const {
    if (is_zero(ridge)) return {smaller(1 / dual_norm(v), most), 0};
    return {most, sum(size(), [&](Index j) {
              const double excess = larger(pull(j, most * v[j]) - lam * l1[j], 0);
              return divide(square(excess), 2 * lam * ridge[j]);
            })};
  }

  template <class Term>
  Vector group_sums(Term term) const {
    Vector sums(group_weights.size());
    for (Index j = 0; j < size(); ++j) sums[groups[j]] += term(j);
    return sums;
  }

  Vector group_norms(const Vector& x) const {
    const Vector squares = group_sums([&](Index j) { return x[j] * x[j]; });
    return tabulate(length(squares), [&](Index g) { return std::sqrt(squares[g]); });
  }
};

}  // namespace jaxprox
