// The names of all that each task reads and writes. Python asks for these lists and arranges its
// values by them, so their order means nothing.
#pragma once

#include <cstdint>
#include <string_view>

// An enumeration that ends in `kCount`, and its names as text.
#define JAXPROX_NAMES(Kind, ...)                          \
  enum class Kind : std::uint8_t { __VA_ARGS__, kCount }; \
  static constexpr const char* k##Kind##s = #__VA_ARGS__

namespace jaxprox::tasks {

// Regressions, whose members form an array.
struct Solve {
  static constexpr std::string_view kName = "solve";
  JAXPROX_NAMES(Setting, is_double, is_sparse, by_columns, rows, columns, run_length, outputs,
                has_intercept, is_positive, stops_at_small_step, stops_at_small_gap, history_length,
                finds_lambda_max);  // As the score, after a solve with an overwhelming `lam`.
  JAXPROX_NAMES(Input, values, places, starts, targets, weights, parameters, penalty_weights,
                groups, group_weights, l1_ratio, shift, tol, max_steps, lams, is_valid,
                offsets,           // Empty, one a row, or one for each of its outputs too.
                risk_sets,         // Empty unless the loss is Cox's.
                total_weights,     // What the weights were divided by, and then any held-out ones.
                column_squares,    // Empty if they are yet to be found.
                held_out_weights,  // Empty unless scores are wanted.
                bounds,            // Empty, or the lower ones and then the upper ones.
                folding,           // Empty, or the knee and `gamma` of a concave penalty.
                start,             // Empty for zeros.
                batch_shape,       // Empty for one member.
                varies_along);     // For each input, one bit for each axis that it has, if any.
  JAXPROX_NAMES(Output, x, value, status, num_steps, residual, history,
                score);  // Empty if it is not wanted. For a fold, it and `value` are `Deviances`.
};

// Each buffer holds the members of a batch one after another.
struct Denoise {
  static constexpr std::string_view kName = "denoise";
  JAXPROX_NAMES(Setting, is_double, is_isotropic, planes, rows, columns, history_length);
  JAXPROX_NAMES(Input, curvature, centre, slope, start_x, start_down, start_across, offset, lam,
                lower, upper, lowest, highest, least_curvature, typical_curvature, tol, max_steps);
  JAXPROX_NAMES(Output, x, down, across, status, num_steps, value, residual, history);
};

struct CopyDense {
  static constexpr std::string_view kName = "copy_dense";
  JAXPROX_NAMES(Setting, is_double, rows, columns, from_columns, to_columns);
  JAXPROX_NAMES(Input, source, weights);
  JAXPROX_NAMES(Output, target,   // It may be the source.
                squares, means);  // Of the columns, weighted. The means are empty if not wanted.
};

// The first pass over a SciPy matrix.
struct CountEntries {
  static constexpr std::string_view kName = "count_entries";
  JAXPROX_NAMES(Setting, is_wide, rows, columns, by_columns, bands);
  JAXPROX_NAMES(Input, indptr, indices);
  JAXPROX_NAMES(Output, is_canonical,
                counts,     // Of each band's entries, by column.
                num_runs);  // For the lengths 1, 2, 4 and so on.
};

// The second pass, which writes the arrays of `matrices/sparse.py`.
struct FillRuns {
  static constexpr std::string_view kName = "fill_runs";
  JAXPROX_NAMES(Setting, is_double, is_wide, rows, columns, by_columns, bands, run_length);
  JAXPROX_NAMES(Input, indptr, indices, entries, counts, weights);
  JAXPROX_NAMES(Output, values, places, owners, starts, squares, means);
};

// Calls `visit` with the task of this name, and returns whether there is one.
template <class Visit>
bool with_task(std::string_view name, Visit visit) {
  const auto among = [&](auto... all) {
    return ((name == decltype(all)::kName && (visit(all), true)) || ...);
  };
  return among(Solve{}, Denoise{}, CopyDense{}, CountEntries{}, FillRuns{});
}

}  // namespace jaxprox::tasks
