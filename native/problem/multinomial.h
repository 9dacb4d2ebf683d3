// The multinomial logistic loss, whose outputs depend on each other.
#pragma once

#include "problem/independent_rows.h"

namespace jaxprox {

// A target is only ever compared with a class's number, so no target can index out of bounds.
class Multinomial final : public IndependentRows {
 public:
  using IndependentRows::IndependentRows;

  double evaluate(const Vector& prediction, Vector& dual) const override {
    const Vector losses =
        offsets.empty() ? row_losses(prediction, dual) : row_losses(with_offsets(prediction), dual);
    for_entries([&](Index at, Index i, double /*own*/) {
      const double weighted = weights[i] * dual[at];
      dual[at] = weights[i] > 0 ? weighted : 0;
    });
    return weighted_mean(losses);
  }

  Curvature curvature(const Vector& /*prediction*/, const Vector& dual) const override {
    Vector chances = slopes(dual), diagonal(dual.size());
    for_entries([&](Index at, Index i, double own) {
      const double miss = std::abs(chances[at]);
      diagonal[at] = weights[i] * miss * larger(1 - miss, kEpsilon);
      chances[at] += own;
    });
    // Changes are taken relative to the row's own class, so that a certain row keeps its digits.
    return Curvature(std::move(diagonal), [this, chances](const Vector& change) {
      const Vector base = of_own_class(change);
      Vector mean(rows), result(change.size());
      for_entries(
          [&](Index at, Index i, double) { mean[i] += chances[at] * (change[at] - base[i]); });
      for_entries([&](Index at, Index i, double) {
        result[at] = weights[i] * chances[at] * (change[at] - base[i] - mean[i]);
      });
      return result;
    });
  }

  double gap(const Vector& prediction, const DualTrial& trial) const override {
    const Vector z = with_offsets(prediction);
    const Vector slope = slopes(scaled(trial.factor, trial.corrected)),
                 conjugates = row_conjugates(slope);
    Vector unused, products(rows);
    const Vector losses = row_losses(z, unused);
    for_entries([&](Index at, Index i, double) { products[i] += slope[at] * z[at]; });
    return weighted_mean(
        tabulate(rows, [&](Index i) { return row_gap(losses[i], conjugates[i], products[i]); }));
  }

  Vector is_dual_feasible(const Vector& dual) const override {
    const Vector conjugates = row_conjugates(slopes(dual));
    Vector result(dual.size());
    for_entries([&](Index at, Index i, double) { result[at] = conjugates[i] < kInfinity ? 1 : 0; });
    return result;
  }

  double prediction_scale(double /*value*/) const override { return 1; }
  bool is_margin_based() const override { return true; }
  bool rises_in_every_direction() const override { return false; }
  bool sees_only_contrasts() const override { return true; }

  // The centred logarithms of the classes' shares. Steps of 1 would take long to leave an absent
  // one behind.
  Vector first_intercepts() const override {
    const Vector logs =
        tabulate(outputs, [&](Index k) { return std::log(kEpsilon + share_of(k)); });
    const double mean = total(logs) / static_cast<double>(outputs);
    return tabulate(outputs, [&](Index k) { return logs[k] - mean; });
  }
  bool is_absent(Index output) const override { return share_of(output) == 0; }

 private:
  double share_of(Index output) const {
    const auto number = static_cast<double>(output);
    return sum(rows, [&](Index i) { return targets[i] == number ? weights[i] : 0; });
  }

  // Calls `body(entry, row, own)`, where `own` is 1 for the row's class and else 0.
  template <class Body>
  __attribute__((flatten)) void for_entries(Body body) const {
    const Index count = rows;
    const double* classes = targets.data();
    for (Index k = 0; k < outputs; ++k) {
      const auto number = static_cast<double>(k);
      for_each(count, [&](Index i) { body(k * count + i, i, classes[i] == number ? 1.0 : 0.0); });
    }
  }

  Vector of_own_class(const Vector& entries) const {
    Vector result(rows);
    for_entries([&](Index at, Index i, double own) { result[i] += own > 0 ? entries[at] : 0; });
    return result;
  }

  // In the leads of the other classes, a row that is all but certain keeps the digits of its loss
  // and of every slope.
  Vector row_losses(const Vector& prediction, Vector& slope) const {
    const Vector base = of_own_class(prediction);
    Vector top(rows), others(rows), losses(rows), shares(rows);
    slope.resize(prediction.size());
    for_entries(
        [&](Index at, Index i, double) { top[i] = larger(prediction[at] - base[i], top[i]); });
    for_entries([&](Index at, Index i, double own) {
      const double odds = exponential(prediction[at] - base[i] - top[i]);
      slope[at] = own > 0 ? 0 : odds;
      others[i] += slope[at];
    });
    for (Index i = 0; i < rows; ++i) {
      const double rest = top[i] > 0 ? others[i] + std::expm1(-top[i]) : others[i];
      losses[i] = top[i] + std::log1p(rest), shares[i] = 1 / (1 + rest);
    }
    for_entries([&](Index at, Index i, double own) {
      slope[at] = (slope[at] - own * others[i]) * shares[i];
    });
    return losses;
  }

  Vector row_conjugates(const Vector& slope) const {
    Vector result(rows);
    for_entries(
        [&](Index at, Index i, double own) { result[i] += negative_entropy(slope[at], own); });
    return result;
  }

  double weighted_mean(const Vector& by_row) const {
    return sum(rows, [&](Index i) { return weights[i] > 0 ? weights[i] * by_row[i] : 0; });
  }
};

}  // namespace jaxprox
