// The subproblem of a proximal Newton step: `h` plus a quadratic model of `g`.
#pragma once

#include "steps/hessian.h"
#include "steps/sr1_metric.h"

namespace jaxprox {

// The prox-gradient move must shrink by `forcing`, and goes on shrinking while the `budget` lasts.
struct Effort {
  double forcing, budget;
};

// It is solved by SR1 steps. Where those would creep, a direct solve on the support helps.
class Subproblem {
 public:
  // `gradient` is that of `g` at `x`, in the Hessian's centred variables.
  Subproblem(const Objective& objective, Hessian& hessian, Vector x, Vector gradient)
      : objective_(objective),
        h_(objective.penalty),
        hessian_(hessian),
        x_(std::move(x)),
        gradient_(std::move(gradient)),
        steps_(h_.max_over_blocks(hessian.diagonal())) {
    for (double& step : steps_) step = 1 / step;
  }

  const Vector& x() const { return x_; }
  const Vector& gradient() const { return gradient_; }

  // Returns false if the Gram matrix has proved indefinite, and the result is then of no use.
  bool solve(Effort effort) {
    const Index size = length(x_);
    SR1Metric metric(tabulate(size, [&](Index j) { return std::sqrt(steps_[j]); }));
    const double first = squared_prox_move();
    const double rounding =
        square(kEpsilon) * sum(size, [&](Index j) { return square(x_[j]) / steps_[j]; });
    double work = 0;
    for (int count = 0; count < kMostSteps && !is_indefinite_; ++count) {
      objective_.matrix.team.check();
      const double t = sr1_step(metric), spent = step_cost();
      work += spent;
      const bool is_polished = polish_if_due(spent);
      const double move = squared_prox_move();
      const double goal =
          square(work < effort.budget ? kLeastForcing : larger(effort.forcing, kLeastForcing)) *
          first;
      // Ending on a full step keeps the zeros exact.
      if (!(move > rounding) || t == 0 || (move <= goal && (t == 1 || is_polished))) break;
    }
    return !is_indefinite_;
  }

 private:
  static constexpr int kMostSteps = 1000;
  static constexpr double kDelta = 1e-3, kLeastForcing = 1e-5;

  double step_cost() const {
    const double nonzeros = sum(length(x_), [&](Index j) { return x_[j] != 0 ? 1.0 : 0.0; });
    return hessian_.work(nonzeros) + 80 * static_cast<double>(x_.size()) + 3000;
  }

  double squared_prox_move() const {
    const Vector p = h_.prox_step(x_, gradient_, steps_);
    return sum(length(p), [&](Index j) { return square(p[j] - x_[j]) / steps_[j]; });
  }

  // Whether `d'Bd` is as large as the damping alone should make it.
  bool has_curvature(const Vector& d, double curvature) {
    if (const Gram* gram = hessian_.gram()) {
      const double damped = gram->damping() * dot(d, entrywise(hessian_.diagonal(), d));
      is_indefinite_ |= curvature < damped / 4;
    }
    return !is_indefinite_;
  }

  // Returns the length of the step, which is zero if it leads nowhere.
  double sr1_step(SR1Metric& metric) {
    Vector target = metric.scaled_prox_step(h_, x_, gradient_);
    const Vector d = along(target, -1, x_), image = hessian_.apply(d);
    const double slope = dot(gradient_, d) + h_.change(x_, target), curvature = dot(d, image);
    if (!(slope < 0 && std::isfinite(slope + curvature))) return 0;
    if (!has_curvature(d, curvature)) return 0;
    // By the convexity of `h`, the model falls at least as `slope t + curvature t^2 / 2` does.
    const double t = curvature / 2 <= -(1 - kDelta) * slope ? 1 : -slope / curvature;
    x_ = t == 1 ? std::move(target) : along(x_, t, d);
    add_to(gradient_, t, image);
    metric.update(d, image, t);
    return t;
  }

  // Minimises the model with every sign held. A coefficient that reaches zero or a bound stays
  // there.
  bool polish_if_due(double work_since) {
    Gram* gram = hessian_.gram();
    if (gram == nullptr || !h_.is_separable() || objective_.loss.outputs > 1) return false;
    const Vector inside =
        tabulate(length(x_), [&](Index j) { return h_.is_inside(j, x_[j]) ? 1.0 : 0.0; });
    const double total = hessian_.total_curvature();
    const Vector ridges = scaled(h_.lam / total, h_.ridge);
    if (!gram->can_afford_factor(inside, ridges, work_since)) return false;
    is_indefinite_ |= !gram->factor_support(inside, ridges, objective_.matrix.team);
    if (is_indefinite_) return false;
    const Indices& slots = gram->factored();
    const Vector slopes = along(gradient_, 1, h_.gradient(x_));
    Vector descent = tabulate(length(slots), [&](Index k) { return -slopes[slots[k]] / total; });
    Vector target = x_;
    if (objective_.has_intercept) target.back() -= gradient_.back() / total;
    while (!slots.empty()) {
      objective_.matrix.team.check();
      const Vector d = gram->solve(descent);
      const auto edge = [&](Index k) {
        return h_.edge(slots[k], x_[slots[k]], d[k], h_.lam * h_.l1[slots[k]] > 0);
      };
      double t = 1;
      Index blocked = -1;
      for (Index k = 0; k < length(d); ++k) {
        const double room = edge(k) - target[slots[k]];
        if ((t * d[k] - room) * d[k] > 0) t = larger(room / d[k], 0), blocked = k;
      }
      for (Index k = 0; k < length(d); ++k) target[slots[k]] += t * d[k];
      if (blocked < 0) break;
      target[slots[blocked]] = edge(blocked);
      gram->release(blocked);
      descent.erase(descent.begin() + blocked);
      descent = scaled(1 - t, descent);
    }
    for_each(length(target), [&](Index j) { target[j] = h_.clipped(j, target[j]); });
    const Vector d = along(target, -1, x_), image = hessian_.apply(d);
    const double curvature = dot(d, image);
    if (!has_curvature(d, curvature)) return false;
    if (!(dot(gradient_, d) + curvature / 2 + h_.change(x_, target) < 0)) return false;
    x_ = std::move(target);
    add_to(gradient_, 1, image);
    return true;
  }

  const Objective& objective_;
  const Penalty& h_;
  Hessian& hessian_;
  Vector x_, gradient_;
  Vector steps_;  // One over the Hessian's diagonal.
  bool is_indefinite_ = false;
};

}  // namespace jaxprox
