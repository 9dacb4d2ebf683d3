// The scale-invariant memoryless SR1 metric, and its scaled prox.
//
// References: Nakayama and Narushima, "Global convergence of a proximal memoryless symmetric rank
// one method for minimizing composite functions" (2019). Becker, Fadili and Ochs, "On quasi-Newton
// forward-backward splitting", SIAM Journal on Optimization 29 (2019).
#pragma once

#include "problem/penalty.h"

namespace jaxprox {

// It works on the variable `x / scaling`, and `scaling` is equal within the penalty's groups.
class SR1Metric {
 public:
  explicit SR1Metric(Vector scaling)
      : scaling_(std::move(scaling)), s_(scaling_.size()), z_(scaling_.size()) {}

  const Vector& scaling() const { return scaling_; }

  // The minimiser over `p` of `gradient'(p - x) + |p - x|_B^2 / 2 + h(p)`.
  Vector scaled_prox_step(const Penalty& h, const Vector& x, const Vector& gradient) const {
    const Index size = length(x);
    const double gamma = rho_ * step_;
    const Vector steps = tabulate(size, [&](Index j) { return gamma * square(scaling_[j]); });
    // `gamma B = I + w w' / w's` maps `s` to `gamma z`. Here it is `diag(1 / steps) + sign u u'`.
    Vector u = tabulate(size, [&](Index j) { return gamma * z_[j] - s_[j]; });
    const double ws = dot(u, s_), ratio = divide(gamma * dot(u, z_), ws), sign = ws > 0 ? 1 : -1;
    if (!(std::abs(ws) > 4 * kEpsilon * dot(s_, s_) && ratio > 0 && ratio < kInfinity)) {
      return h.prox_step(x, gradient, steps);
    }
    const double norm = 1 / std::sqrt(std::abs(ws) * gamma);
    for_each(size, [&](Index j) { u[j] *= norm / scaling_[j]; });

    // Newton's method finds `a = u'(p - x)`. The mismatch rises with a slope between 1 and
    // `ratio`, which turns each value into a bracket.
    const double least = smaller(ratio, 1), most = larger(ratio, 1);
    const double rounding =
        4 * kEpsilon * sum(size, [&](Index j) { return std::abs(u[j] * x[j]); });
    double a = 0, lower = -kInfinity, upper = kInfinity, required = kInfinity;
    Vector p(size);
    for (int count = 0; count < kMostRootSteps; ++count) {
      for_each(size, [&](Index j) { p[j] = x[j] - steps[j] * (gradient[j] + sign * a * u[j]); });
      p = h.prox(std::move(p), steps);
      const double mismatch = a - sum(size, [&](Index j) { return u[j] * (p[j] - x[j]); });
      if (!(std::abs(mismatch) > rounding + kRootAccuracy * least * std::abs(a))) break;
      const auto root_for = [&](double slope) {
        return larger(lower, smaller(upper, a - mismatch / larger(least, smaller(most, slope))));
      };
      const double newton = root_for(1 + sign * h.prox_slope(p, steps, u));
      const double near = root_for(most), far = root_for(least);
      lower = smaller(near, far), upper = larger(near, far);
      // Newton's method can cycle between two pieces, so a poor step is followed by a halving.
      const bool is_trusted = std::abs(mismatch) <= required;
      required = is_trusted ? std::abs(mismatch) / 2 : kInfinity;
      const double following = is_trusted ? newton : (lower + upper) / 2;
      if (following == a) break;
      a = following;
    }
    return p;
  }

  // Learns from a step along `d`, which changes the gradient by `image`, and from its length `t`.
  void update(const Vector& d, const Vector& image, double t) {
    const Index size = length(d);
    for_each(size, [&](Index j) {
      // Curvature is measured only on the coordinates that moved.
      const double y = image[j] * scaling_[j];
      s_[j] = d[j] / scaling_[j], z_[j] = d[j] == 0 ? 0 : y;
    });
    const double curvature = divide(dot(s_, z_), dot(s_, s_));
    add_to(z_, larger(std::abs(curvature), std::sqrt(kEpsilon) / step_) - curvature, s_);
    const double step = divide(dot(s_, z_), dot(z_, z_));
    step_ = step > 0 ? step : step_;
    rho_ = std::clamp(t == 1 ? rho_ + 0.3 * (1 - rho_) : 0.7 * rho_, 0.1, 0.95);
  }

 private:
  static constexpr int kMostRootSteps = 60;
  static constexpr double kRootAccuracy = 1e-3;

  Vector scaling_, s_, z_;
  double step_ = 1;  // Barzilai and Borwein's.
  double rho_ = 0.8;
};

}  // namespace jaxprox
