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

struct FormulaDefaults {
  static constexpr bool kIsQuadratic = false, kRisesInEveryDirection = false;
};

// A formula gives `at`, `curvature` and `gap`, and `allows` a slope if its conjugate is finite
// there.
template <class Formula>
class RowMean final : public IndependentRows {
 public:
  RowMean(Samples samples, Formula formula)
      : IndependentRows(with_offsets_in_place(std::move(samples))), formula_(formula) {}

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
    if (Formula::kLink == Link::kLogit) return 0;
    constexpr double kNoRate = -1e300;
    Vector best = samples.targets, dual;
    if (Formula::kLink == Link::kLog)
      for_each(rows, [&](Index i) { best[i] = best[i] > 0 ? std::log(best[i]) : kNoRate; });
    if (!samples.offsets.empty()) add_to(best, -1, samples.offsets);
    return evaluate(best, dual);
  }

  double prediction_scale(double value) const override { return formula_.prediction_scale(value); }
  bool is_margin_based() const override { return Formula::kLink == Link::kLogit; }
  bool rises_in_every_direction() const override { return Formula::kRisesInEveryDirection; }

  bool is_quadratic() const override { return Formula::kIsQuadratic; }

  // On an exponential, each Newton step moves by at most 1.
  double first_intercept() const override {
    if (Formula::kLink != Link::kLog) return 0;
    const double exposure = sum_over_entries(5, Vector(rows), [](const Entry& e) {
      const double weighted = e.weight * exponential(e.z);
      return e.weight > 0 ? weighted : 0;
    });
    const double guess = std::log(dot(weights, targets) / exposure);
    return std::isfinite(guess) ? guess : 0;
  }

 private:
  struct Entry {
    Index at;
    double z, b, weight, inverse_weight;
  };

  static constexpr bool kReadsOffsets = Formula::kLink != Link::kIdentity;

  // A loss of residuals takes them from its targets. Any other always has some.
  static Samples with_offsets_in_place(Samples samples) {
    if (!kReadsOffsets && !samples.offsets.empty()) add_to(samples.targets, -1, samples.offsets);
    samples.offsets.resize(kReadsOffsets ? samples.targets.size() : 0);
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
};

}  // namespace jaxprox
