// Builds the problem of one member of a batch, and writes its results.
#pragma once

#include <memory>

#include "entry/request.h"
#include "matrices/stored.h"
#include "problem/losses.h"

namespace jaxprox {

// Null if an index is out of range, as only a traced one can be. A matrix that `is_shared` by many
// solves is stored by columns, so that none has to gather them.
template <class Scalar>
std::unique_ptr<StoredMatrix<Scalar>> read_matrix(const Request& request, Index member,
                                                  const Team& team, bool is_shared) {
  const auto values = request.input<Scalar>(Input::values, member);
  if (!request.is_sparse) {
    values.with_size(checked_product(request.rows, request.columns));
    const typename StoredMatrix<Scalar>::Source source{values.data, request.rows, request.columns,
                                                       request.by_columns};
    return std::make_unique<StoredMatrix<Scalar>>(team, source, is_shared);
  }
  const Compressed<Scalar> source{
      values.data,
      request.input<std::int32_t>(Input::places, member).with_size(values.size).data,
      request.input<std::int32_t>(Input::starts, member).with_size(request.columns + 1).data,
      request.run,
      request.rows,
      request.columns};
  if (!source.is_sound(values.size)) return nullptr;
  return std::make_unique<StoredMatrix<Scalar>>(team, source);
}

template <class Scalar>
class Member {
 public:
  Member(const Request& request, Index number, const char* loss_name)
      : request_(request), number_(number), loss_name_(loss_name) {}

  Span<const Scalar> lams() const { return numbers(Input::lams); }
  bool is_valid() const { return request_.scalar<std::uint8_t>(Input::is_valid, number_) != 0; }

  Options options() const {
    return {request_.rule, request_.scalar<Scalar>(Input::tol, number_),
            request_.scalar<std::int32_t>(Input::max_steps, number_)};
  }

  bool is_fold() const { return !numbers(Input::held_out_weights).empty(); }

  Samples samples(Input weights, const Team& team) const {
    const Index rows = request_.rows, part = weights == Input::held_out_weights ? 1 : 0;
    const auto totals = numbers(Input::total_weights), targets = numbers(Input::targets),
               offsets = numbers(Input::offsets);
    require(totals.size > part, "a total weight is missing");
    return {team,
            targets.size == rows ? targets.to_vector() : by_output(targets),
            offsets.empty() ? Vector() : by_output(offsets),
            numbers(weights).with_size(rows).to_vector(),
            totals[part],
            request_.outputs};
  }

  std::unique_ptr<Loss> loss(Samples samples) const {
    const auto sets = request_.input<std::int32_t>(Input::risk_sets, number_);
    return make_loss(loss_name_, std::move(samples), numbers(Input::parameters).to_vector(),
                     Numbers(sets.data, sets.data + sets.size));
  }

  bool is_concave() const { return !numbers(Input::folding).empty(); }

  // Empty if a group's label is out of range, as only a traced one can be.
  std::optional<Problem> problem(const Matrix& matrix, const Loss& loss) const {
    const Index columns = request_.columns, coefficients = columns * request_.outputs;
    const auto labels = request_.input<std::int32_t>(Input::groups, number_);
    WholePenalty penalty{columns,
                         request_.outputs,
                         request_.scalar<Scalar>(Input::l1_ratio, number_),
                         request_.is_positive,
                         numbers(Input::penalty_weights).to_vector(),
                         Indices(labels.data, labels.data + labels.size),
                         numbers(Input::group_weights).to_vector(),
                         numbers(Input::bounds).to_vector(),
                         folding()};
    const Index num_weights = length(penalty.weights), num_groups = length(penalty.group_weights);
    require((num_weights == 1 || num_weights == coefficients) &&
                (labels.empty() || labels.size == coefficients) &&
                (penalty.bounds.empty() || length(penalty.bounds) == 2 * coefficients),
            "the penalty does not fit the coefficients");
    if (any(labels.size, [&](Index j) { return labels[j] < 0 || labels[j] >= num_groups; })) {
      return std::nullopt;
    }
    Vector squares = numbers(Input::column_squares).to_vector();
    if (squares.empty()) {
      squares.resize(columns);
      matrix.weighted_squares(loss.weights.data(), squares.data());
    }
    require(length(squares) == columns, "the squares do not fit the columns");
    const auto shift = numbers(Input::shift);
    require(shift.empty() || shift.size == columns, "the shift does not fit the columns");
    const bool is_shifted = any(shift.size, [&](Index j) { return shift[j] != 0; });
    return Problem{matrix,
                   loss,
                   std::move(penalty),
                   request_.has_intercept,
                   std::numeric_limits<Scalar>::epsilon(),
                   inverse_lengths_of(std::move(squares)),
                   is_shifted ? shift.to_vector() : Vector()};
  }

  // A user's variable has the outputs of a column side by side, and then the intercepts.
  SparseVariable start() const {
    const Index outputs = request_.outputs;
    const auto flat = numbers(Input::start);
    if (flat.empty()) return {{}, Vector(request_.has_intercept ? outputs : 0)};
    flat.with_size(request_.size());
    SparseVariable start;
    for (Index j = 0; j < request_.columns; ++j) {
      if (any(outputs, [&](Index k) { return flat[j * outputs + k] != 0; }))
        start.columns.push_back(j);
    }
    for (Index k = 0; k < outputs; ++k) {
      for (const Index j : start.columns) start.x.push_back(flat[j * outputs + k]);
      if (request_.has_intercept) start.x.push_back(flat[request_.columns * outputs + k]);
    }
    return start;
  }

  void write(Index lam, const SparseVariable& variable, const Report& report, double score) const {
    const Index outputs = request_.outputs, width = length(variable.x) / outputs;
    // A fold keeps only its last answer, from which its path can go on.
    const Index kept = is_fold() ? 1 : lams().size, place = lam - (lams().size - kept);
    if (place >= 0) {
      const auto flat = request_.output<Scalar>(Output::x, number_, place, kept, request_.size());
      flat.with_size(request_.size());
      std::fill_n(flat.data, flat.size, Scalar{0});
      for (Index slot = 0; slot < width; ++slot) {
        const Index j = slot < length(variable.columns) ? variable.columns[slot] : request_.columns;
        for (Index k = 0; k < outputs; ++k) {
          flat[j * outputs + k] = static_cast<Scalar>(variable.x[k * width + slot]);
        }
      }
    }
    put<Scalar>(Output::value, lam, report.value),
        put<Scalar>(Output::residual, lam, report.residual);
    put<std::int32_t>(Output::status, lam, report.status),
        put<std::int32_t>(Output::num_steps, lam, report.num_steps);
    put<Scalar>(Output::score, lam, score);
  }

  // The objective, the residual and the step size of each step, one after another.
  Span<Scalar> history(Index lam) const {
    return output<Scalar>(Output::history, lam, checked_product(3, request_.history_length));
  }

 private:
  Span<const Scalar> numbers(Input which) const { return request_.input<Scalar>(which, number_); }

  // Lays out like the prediction one number a row, or the outputs of each row side by side.
  Vector by_output(Span<const Scalar> given) const {
    const Index rows = request_.rows, outputs = request_.outputs;
    const Index width = given.size == rows ? 1 : outputs;
    given.with_size(rows * width);
    Vector result(rows * outputs);
    for (Index k = 0; k < outputs; ++k) {
      for_each(rows, [&, column = k % width](Index i) {
        result[k * rows + i] = given[i * width + column];
      });
    }
    return result;
  }

  Folding folding() const {
    return is_concave()
               ? Folding{numbers(Input::folding).with_size(2)[0], numbers(Input::folding)[1]}
               : Folding{};
  }

  template <class Entry>
  Span<Entry> output(Output which, Index lam, Index size) const {
    return request_.output<Entry>(which, number_, lam, lams().size, size);
  }

  template <class Entry, class Value>
  void put(Output which, Index lam, Value value) const {
    if (const auto place = output<Entry>(which, lam, 1); !place.empty())
      place[0] = static_cast<Entry>(value);
  }

  const Request& request_;
  Index number_;
  const char* loss_name_;
};

}  // namespace jaxprox
