// The penalty on the coordinates of a working set.
#pragma once

#include "problem/folding.h"
#include "support/vectors.h"

namespace jaxprox {

inline double soft_threshold(double v, double threshold) {
  return v - larger(-threshold, smaller(threshold, v));
}

// `lam * (sum(l1 |x| + ridge x^2 / 2) + sum(group_weights * |x of the group|)) + height`, with
// `lower <= x <= upper`.
//
// A penalty with groups has no ridge and no bounds. Steps must be equal within each group. A
// concave penalty is held as the weighted lasso that lies above it, and that `touch` makes touch
// it.
struct Penalty {
  double lam = 0;
  Vector l1, ridge, lower, upper;
  Indices groups;  // Empty if the penalty is separable.
  Vector group_weights;
  Indices leaders;  // One coordinate of each group.
  Folding folding;
  Vector l1_at_zero;  // Empty if the penalty is convex.
  double height = 0;

  Index size() const { return length(l1); }
  bool is_separable() const { return groups.empty(); }

  bool is_free(Index j) const {
    return lam * (l1[j] + ridge[j] + (is_separable() ? 0 : group_weights[groups[j]])) == 0;
  }

  Mask free_entries() const {
    return mask_of(size(), [&](Index j) { return is_free(j); });
  }

  bool is_concave() const { return folding.gamma > 0; }

  void touch(const Vector& x) {
    if (!is_concave()) return;
    for (Index j = 0; j < size(); ++j)
      l1[j] = divide(folding.slope(std::abs(x[j]), lam * l1_at_zero[j]), lam);
    height = exact_value(x) - lam * sum(size(), [&](Index j) { return l1[j] * std::abs(x[j]); });
  }

  // That of a concave penalty itself, and not of its majorant.
  double exact_value(const Vector& x) const {
    if (!is_concave()) return value(x);
    return sum(size(), [&](Index j) { return folding.value(std::abs(x[j]), lam * l1_at_zero[j]); });
  }

  // The diagonal of the Hessian that the majorant lacks.
  Vector concave_part(const Vector& x) const {
    if (!is_concave()) return Vector(size());
    return tabulate(
        size(), [&](Index j) { return folding.curvature(std::abs(x[j]), lam * l1_at_zero[j]); });
  }

  double bound(Index j, double direction) const { return direction > 0 ? upper[j] : lower[j]; }
  double clipped(Index j, double x) const { return larger(lower[j], smaller(upper[j], x)); }
  // Whether a coordinate is neither zero nor on a bound.
  bool is_inside(Index j, double x) const { return (x != 0) & (x > lower[j]) & (x < upper[j]); }

  // Where a coordinate that moves from `x` must stop: at a bound or, if it `keeps_sign`, at zero.
  double edge(Index j, double x, double direction, bool keeps_sign) const {
    return keeps_sign && x * direction < 0 ? clipped(j, 0) : bound(j, direction);
  }

  // At a point within the bounds.
  double value(const Vector& x) const {
    double result = sum(
        size(), [&](Index j) { return std::abs(x[j]) * (l1[j] + ridge[j] * std::abs(x[j]) / 2); });
    if (!is_separable()) result += dot(group_weights, group_norms(x));
    return lam * result + height;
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
    if (is_separable()) {
      for_each(size(), [&](Index j) {
        const double step = strength * steps[j];
        v[j] = clipped(j, soft_threshold(v[j], step * l1[j]) / (1 + step * ridge[j]));
      });
      return v;
    }
    for_each(size(), [&](Index j) { v[j] = soft_threshold(v[j], strength * steps[j] * l1[j]); });
    Vector factors = group_norms(v);
    for_each(length(factors), [&](Index g) {
      const double threshold = strength * steps[leaders[g]] * group_weights[g],
                   kept = 1 - threshold / factors[g];
      factors[g] = factors[g] <= threshold ? 0 : kept;
    });
    for_each(size(),
             [&](Index j) { v[j] = factors[groups[j]] * v[j] + 0.0; });  // Never minus zero.
    return v;
  }

  // `prox(x - steps * gradient)`.
  Vector prox_step(const Vector& x, const Vector& gradient, const Vector& steps) const {
    return prox(tabulate(size(), [&](Index j) { return x[j] - steps[j] * gradient[j]; }), steps);
  }

  // `u' J (steps * u)`, where `J` is the Jacobian of the prox at the point that it maps to `p`.
  double prox_slope(const Vector& p, const Vector& steps, const Vector& u) const {
    const double strength = lam;
    if (is_separable()) {
      return sum(size(), [&](Index j) {
        const double slope = steps[j] * u[j] * u[j] / (1 + strength * steps[j] * ridge[j]);
        return is_inside(j, p[j]) ? slope : 0;
      });
    }
    const Vector norms = group_norms(p), radial = group_sums([&](Index j) { return u[j] * p[j]; });
    const Vector squares = group_sums([&](Index j) { return p[j] != 0 ? u[j] * u[j] : 0; });
    return sum(length(norms), [&](Index g) {
      const double step = steps[leaders[g]],
                   kept = norms[g] / (norms[g] + strength * step * group_weights[g]);
      const double slope = step * (kept * squares[g] + (1 - kept) * square(radial[g] / norms[g]));
      return norms[g] > 0 ? slope : 0;
    });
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
  double pull(Index j, double v) const { return bound(j, v) == 0 ? -std::abs(v) : std::abs(v); }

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

  // A factor `t <= most` and the conjugate at `t v`, which is finite, free entries aside. `v` is
  // nearly a subgradient at `x`.
  ScaledConjugate scaled_conjugate(const Vector& v, const Vector& x, double most) const {
    if (!is_separable()) return {smaller(1 / dual_norm(v), most), 0};
    // A bound makes the conjugate finite too, but a far one would make it large.
    const auto is_near = [&](Index j) { return std::abs(bound(j, v[j]) - x[j]) <= std::abs(x[j]); };
    const double factor = smaller(1 / largest(size(),
                                              [&](Index j) {
                                                return is_free(j) || ridge[j] > 0 || is_near(j)
                                                           ? 0
                                                           : std::abs(v[j]) / (lam * l1[j]);
                                              }),
                                  most);
    double conjugate = -height;
    for (Index j = 0; j < size(); ++j) {
      if (is_free(j)) continue;
      const double excess = soft_threshold(factor * v[j], lam * l1[j]);
      const double peak = clipped(
          j, divide(excess, lam * ridge[j], excess != 0 && is_near(j) ? bound(j, v[j]) : 0));
      conjugate +=
          peak * (factor * v[j] - lam * (std::copysign(l1[j], peak) + ridge[j] * peak / 2));
    }
    return {factor, conjugate};
  }

  template <class Term>
  Vector group_sums(Term term) const {
    Vector sums(group_weights.size());
    const Vector terms = tabulate(size(), term);
    // Neighbours are mostly in one group, and each addition would wait for the last.
    const Index quarter = size() / 4;
    for (Index j = 0; j < quarter; ++j) {
      for (Index k = 0; k < 4; ++k) sums[groups[k * quarter + j]] += terms[k * quarter + j];
    }
    for (Index j = 4 * quarter; j < size(); ++j) sums[groups[j]] += terms[j];
    return sums;
  }

  Vector group_norms(const Vector& x) const {
    const Vector squares = group_sums([&](Index j) { return x[j] * x[j]; });
    return tabulate(length(squares), [&](Index g) { return std::sqrt(squares[g]); });
  }
};

}  // namespace jaxprox
