// Cox's partial likelihood, as in `losses/partial_likelihood.py`, which explains it.
#pragma once

#include <array>
#include <memory>

#include "problem/risk_sums.h"

namespace jaxprox {

class Cox final : public Loss {
 public:
  Cox(Samples samples, const Numbers& risk_sets, bool is_efron)
      : Loss({samples.team, std::move(samples.targets), std::move(samples.offsets),
              std::move(samples.weights), samples.total_weight, 1}),
        total_weight_(samples.total_weight),
        sets_(risk_sets, targets, weights, is_efron),
        runs_(sets_) {}

  double evaluate(const Vector& prediction, Vector& dual) const override {
    const RiskSums& sums = *sums_at(prediction);
    const Index events = sets_.num_events;
    Vector expected = sums.spread(
        tabulate(events, [&](Index e) { return sets_.term_weights[e] / sums.totals[e]; }));
    for_each(events, [&](Index e) { expected[e] -= sets_.weights[e]; });
    dual = by_row(expected);
    return value(sums);
  }

  // Its diagonal is an estimate: each row's expected number of events, but kept near its slope.
  Curvature curvature(const Vector& prediction, const Vector& dual) const override {
    Vector expected =
        tabulate(rows, [&](Index i) { return larger(dual[i] + weights[i] * targets[i], 0); });
    Vector diagonal = tabulate(rows, [&](Index i) {
      return larger(std::abs(dual[i]) / kNearness,
                    smaller(expected[i], std::abs(dual[i]) * kNearness));
    });
    return Curvature(std::move(diagonal), [this, kept = sums_at(prediction),
                                           expected = std::move(expected)](const Vector& change) {
      const RiskSums& sums = *kept;
      Vector means = sums.apply([&](Index m) { return change[sets_.rows[m]]; });
      for_each(length(means),
               [&](Index e) { means[e] *= sets_.term_weights[e] / square(sums.totals[e]); });
      const Vector common = sums.spread(means);
      Vector image = entrywise(expected, change);
      for (Index m = 0; m < length(common); ++m) image[sets_.rows[m]] -= common[m];
      return image;
    });
  }

  double gap(const Vector& prediction, const DualTrial& trial) const override {
    const RiskSums& sums = *sums_at(prediction);
    double bound = 0;
    if (!trial.change.empty()) {
      const auto is_seen = [&](Index i) { return trial.gradient[i] + weights[i] * targets[i] > 0; };
      if (!(spread_of(trial.change, is_seen) <= kWidestChange)) return kInfinity;
      bound = 2 * std::abs(dot(trial.change, along(trial.corrected, -1, trial.gradient)));
    }
    return trial.factor < 1 ? bound + cost_of_mixing(sums, 1 - trial.factor) : bound;
  }

  // No row can be judged by itself.
  Vector is_dual_feasible(const Vector& /*dual*/) const override {
    return tabulate(rows, [](Index) { return 1.0; });
  }
  double prediction_scale(double /*value*/) const override { return 1; }
  bool is_margin_based() const override { return false; }
  bool rises_in_every_direction() const override { return false; }
  bool ignores_constants() const override { return true; }
  bool couples_rows() const override { return true; }

  double saturated(const Samples& /*samples*/) const override {
    const Vector tied = sets_.by_time(sets_.num_events, [&](Index e) { return sets_.weights[e]; });
    return sum(sets_.num_events, [&](Index e) {
      const double at_risk = total_weight_ * tied[sets_.joins[e]] * (1 - sets_.tie_shares[e]);
      return sets_.term_weights[e] * std::log(at_risk);
    });
  }

  bool may_have_faded(const Vector& prediction, const Vector& /*dual*/) const override {
    const double spread =
        spread_of(with_offsets(prediction), [&](Index i) { return weights[i] > 0; });
    return std::exp(-spread) < std::cbrt(kEpsilon);
  }

  Curvature curvature_in_limit(Vector prediction, const Vector& /*dual*/, double /*scale*/,
                               int guess) const override {
    if (guess == 0) return Curvature(Vector(rows));
    const Curvature whole = curvature_at(scaled(kStretches[guess], prediction));
    return whole.on_rows(tabulate(
        rows, [&](Index i) { return whole.diagonal()[i] > kEpsilon * weights[i] ? 1.0 : 0.0; }));
  }

  // So it is if every event leads all who are at risk with it, and strictly leads some.
  bool fades_for_ever(Vector change, double noise, double /*scale*/) const override {
    noise = smaller(kMostNoise * typical_size(change), noise);
    const Vector least = least_while_at_risk(change),
                 negated_most = least_while_at_risk(scaled(-1, change));
    const auto own = [&](Index m) { return change[sets_.rows[m]]; };
    return !any(length(least), [&](Index m) { return own(m) > least[m] + noise; }) &&
           any(length(least), [&](Index m) { return own(m) < -negated_most[m] - 4 * noise; });
  }

 private:
  static constexpr double kWidestChange = 0.5;  // At 1, a chance could turn negative.
  static constexpr double kNearness = 50;
  static constexpr double kMostNoise = 1e-4;
  static constexpr std::array<double, kNumLimits> kStretches{0, 2, 8};

  // The curvature and the gap are nearly always asked for where the value last was.
  const std::shared_ptr<const RiskSums>& sums_at(const Vector& prediction) const {
    if (!have_same_bits(prediction, last_prediction_)) {
      last_sums_ = std::make_shared<RiskSums>(sets_, runs_, prediction, offsets);
      last_prediction_ = prediction;
    }
    return last_sums_;
  }

  // Short sums keep the rounding small, which a line search relies on.
  __attribute__((flatten)) double value(const RiskSums& sums) const {
    constexpr Index kBlock = 1024;
    const Vector leads =
        tabulate(sets_.num_events, [&](Index e) { return sets_.weights[e] * sums.lead(e); });
    const double *w = sets_.term_weights.data(), *totals = sums.totals.data(), *lead = leads.data();
    double result = 0;
    for (Index first = 0; first < sets_.num_events; first += kBlock) {
      result +=
          sum(std::min(kBlock, sets_.num_events - first), [=, scale = total_weight_](Index i) {
            return w[first + i] * logarithm(scale * totals[first + i]) + lead[first + i];
          });
    }
    return std::isfinite(total(sums.totals)) ? result : kNaN;
  }

  // What it costs to mix each softmax with certainty about the events that happened.
  __attribute__((flatten)) double cost_of_mixing(const RiskSums& sums, double share) const {
    const Index events = sets_.num_events;
    Vector odds = tabulate(events, [&](Index e) { return sums.lead(e); });
    for_each(events, [&](Index e) { odds[e] = sets_.weights[e] * exponential(odds[e]); });
    const Vector rarities = sets_.by_time(events, [&](Index e) { return odds[e]; });
    const Vector tied = sets_.by_time(events, [&](Index e) { return sets_.weights[e]; });
    for (Index e = 0; e < events; ++e) {
      odds[e] = sums.totals[e] * rarities[sets_.joins[e]] /
                (square(tied[sets_.joins[e]]) * (1 - sets_.tie_shares[e]));
    }
    if (!std::isfinite(total(odds))) return kInfinity;
    return sum(events, [&](Index e) {
      const double ratio = larger(odds[e], 1);
      return sets_.term_weights[e] *
             smaller(2 * square(share) * (ratio - 1), share * logarithm(ratio));
    });
  }

  Vector by_row(const Vector& by_member) const {
    Vector result(rows);
    for (Index m = 0; m < length(by_member); ++m) result[sets_.rows[m]] = by_member[m];
    return result;
  }

  template <class Test>
  double spread_of(const Vector& values, Test counts) const {
    double most = -kInfinity, least = kInfinity;
    for (Index i = 0; i < rows; ++i) {
      if (counts(i)) most = larger(most, values[i]), least = smaller(least, values[i]);
    }
    return most - least;
  }

  // For each member, the least value of the events that happen while it is at risk.
  Vector least_while_at_risk(const Vector& values) const {
    const Index times = sets_.num_times();
    const Numbers& ends = sets_.ends;
    // `windows[k]` is the least in `width` times from `k`. Two of them cover a range.
    Vector windows(times, kInfinity), least(ends.size());
    for (Index e = 0; e < sets_.num_events; ++e)
      windows[sets_.joins[e]] = smaller(windows[sets_.joins[e]], values[sets_.rows[e]]);
    for (Index width = 1; width <= times; width *= 2) {
      team.check();
      for (Index m = 0; m < length(ends); ++m) {
        if (ends[m] - sets_.joins[m] >= width)
          least[m] = smaller(windows[sets_.joins[m]], windows[ends[m] - width]);
      }
      for (Index k = 0; k + width < times; ++k)
        windows[k] = smaller(windows[k], windows[k + width]);
    }
    return least;
  }

  double total_weight_;
  RiskSets sets_;
  RiskRuns runs_;
  mutable Vector last_prediction_;
  mutable std::shared_ptr<const RiskSums> last_sums_;
};

}  // namespace jaxprox
