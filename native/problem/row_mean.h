// The weighted mean of a formula over rows, and its sum over outputs. `formulas.h` has the
// formulas.
#pragma once

#include <cstdint>

#include "problem/independent_rows.h"

namespace jaxprox {

// How the prediction stands to the mean of the target.
enum class Link : std::uint8_t { kIdentity, kLog, kLogit };

struct LossAndSlope {
  double loss, slope;
};

// A row as its formula reads it: with this `target`, and a prediction that counts from `origin`.
// The formula's loss then lacks `constant`.
struct Recentred {
  double target, origin, constant;
};

struct FormulaDefaults {
  static constexpr bool kIsQuadratic = false, kRisesInEveryDirection = false, kRecentres = false;
};

// A formula gives `at`, `curvature` and `gap`, and `allows` a slope if its conjugate is finite
// there. One that `kRecentres` gives `recentred` too.
template <class Formula>
class RowMean final : public IndependentRows {
 public:
  RowMean(Samples samples, Formula formula)
      : RowMean(Formula::kLink == Link::kLog ? log_rate(samples) : 0, samples, formula) {}

  double evaluate(const Vector& prediction, Vector& dual) const override {
    dual = unset_vector(length(prediction));
    double* out = dual.data();
    // A row without weight must not turn an overflow into NaN.
    return sum_over_entries(kReadsOffsets ? 25 : 10, prediction,
                            [=, formula = formula_](const Entry& e) {
                              const LossAndSlope row = formula.at(e.z, e.b);
                              const double slope = e.weight * row.slope, loss = e.weight * row.loss;
                              out[e.at] = e.weight > 0 ? slope : 0;
                              return e.weight > 0 ? loss : 0;
                            });
  }

  Curvature curvature(const Vector& prediction, const Vector& dual) const override {
    Vector diagonal = unset_vector(length(prediction));
    sum_over_entries(5, prediction,
                     [out = diagonal.data(), u = dual.data(), formula = formula_](const Entry& e) {
                       const double weighted =
                           e.weight * formula.curvature(e.z, e.b, u[e.at] * e.inverse_weight);
                       out[e.at] = weighted < kInfinity ? weighted : 0;
                       return 0.0;
                     });
    return Curvature(std::move(diagonal));
  }

  double gap(const Vector& prediction, const DualTrial& trial) const override {
    const double *u = trial.corrected.data(), factor = trial.factor;
    return sum_over_entries(30, prediction, [=, formula = formula_](const Entry& e) {
      const double weighted = e.weight * formula.gap(e.z, e.b, factor * u[e.at] * e.inverse_weight);
      return e.weight > 0 ? weighted : 0;
    });
  }

  Vector is_dual_feasible(const Vector& dual) const override {
    Vector result = slopes(dual);
    for_each(length(result),
             [&](Index at) { result[at] = formula_.allows(result[at], targets[at]) ? 1 : 0; });
    return result;
  }

  double saturated(const Samples& samples) const override {
    if (Formula::kLink != Link::kLog) return 0;
    constexpr double kNoRate = -1e300;
    Vector best = samples.targets, dual;
    for_each(rows, [&](Index i) { best[i] = best[i] > 0 ? std::log(best[i]) : kNoRate; });
    if (!samples.offsets.empty()) add_to(best, -1, samples.offsets);
    return evaluate(best, dual);
  }

  double prediction_scale(double value) const override { return formula_.prediction_scale(value); }
  bool is_margin_based() const override { return Formula::kLink == Link::kLogit; }
  bool rises_in_every_direction() const override { return Formula::kRisesInEveryDirection; }

  bool is_quadratic() const override { return Formula::kIsQuadratic; }

  Vector first_intercepts() const override { return Vector(outputs, first_intercept_); }

 private:
  struct Entry {
    Index at;
    double z, b, weight, inverse_weight;
  };

  static constexpr bool kReadsOffsets = Formula::kLink != Link::kIdentity;

  RowMean(double first_intercept, Samples& samples, Formula formula)
      : IndependentRows(prepared(std::move(samples), formula)),
        formula_(formula),
        first_intercept_(first_intercept) {}

  // On an exponential, each Newton step moves by at most 1.
  static double log_rate(const Samples& samples) {
    const Vector &weights = samples.weights, &offsets = samples.offsets;
    const double exposure = offsets.empty() ? total(weights) : sum(length(weights), [&](Index i) {
      const double weighted = weights[i] * exponential(offsets[i]);
      return weights[i] > 0 ? weighted : 0;
    });
    const double guess = std::log(dot(weights, samples.targets) / exposure);
    return std::isfinite(guess) ? guess : 0;
  }

  // A loss of residuals takes the offsets from its targets. Any other always has some.
  __attribute__((flatten)) static Samples prepared(Samples samples, Formula formula) {
    if (!kReadsOffsets && !samples.offsets.empty()) add_to(samples.targets, -1, samples.offsets);
    samples.offsets.resize(kReadsOffsets ? samples.targets.size() : 0);
    if constexpr (Formula::kRecentres) {
      samples.constant = sum(length(samples.targets), [&](Index i) {
        const Recentred row = formula.recentred(samples.targets[i]);
        samples.targets[i] = row.target;
        if (kReadsOffsets) samples.offsets[i] -= row.origin;
        return samples.weights[i] > 0 ? samples.weights[i] * row.constant : 0;
      });
    }
    return samples;
  }

  // Short sums keep the rounding of a value small, which a line search relies on.
  template <class Term>
  double sum_over_entries(double work_each, const Vector& prediction, Term term) const {
    constexpr Index kBlock = 1024;
    const Index each = parts_of(rows, kBlock);
    Vector blocks(each * outputs);
    team.run(length(blocks), work_each * static_cast<double>(rows * outputs), [&](Index block) {
      const Index top = block % each * kBlock;
      blocks[block] = inlined_sum(prediction, block / each * rows + top, top,
                                  std::min(kBlock, rows - top), term);
    });
    return total(blocks);
  }

  template <class Term>
  __attribute__((flatten)) double inlined_sum(const Vector& prediction, Index first, Index top,
                                              Index count, Term term) const {
    const double *z = &prediction[first], *b = &targets[first],
                 *o = kReadsOffsets ? &offsets[first] : nullptr;
    const double *w = &weights[top], *inverse = &inverse_weights[top];
    return sum(count, [=](Index i) {
      return term(Entry{first + i, kReadsOffsets ? z[i] + o[i] : z[i], b[i], w[i], inverse[i]});
    });
  }

  Formula formula_;
  double first_intercept_;
};

}  // namespace jaxprox
