// A batch of solves, as `jaxprox/_src/engines/request.py` lays it out.
#pragma once

#include "entry/arguments.h"
#include "loop/solver.h"

namespace jaxprox {

using Input = tasks::Solve::Input;
using Output = tasks::Solve::Output;

// The members of a batch form an array. Each input varies along some of its axes.
class Request {
  using Setting = tasks::Solve::Setting;

 public:
  explicit Request(const Arguments<tasks::Solve>& given)
      : rows(given.setting(Setting::rows)),
        columns(given.setting(Setting::columns)),
        run(given.setting(Setting::run_length)),
        outputs(given.setting(Setting::outputs)),
        history_length(given.setting(Setting::history_length)),
        is_sparse(given.flag(Setting::is_sparse)),
        by_columns(given.flag(Setting::by_columns)),
        has_intercept(given.flag(Setting::has_intercept)),
        is_positive(given.flag(Setting::is_positive)),
        finds_lambda_max(given.flag(Setting::finds_lambda_max)),
        rule(rule_of(given)),
        arguments_(given) {
    require(rows > 0 && columns > 0 && outputs > 0 && run > 0 && run <= 64,
            "a size is out of range");
    checked_product(checked_product(rows, outputs), 1);
    checked_product(checked_product(columns, outputs), 2);
    const auto shape = given.input<std::int32_t>(Input::batch_shape);
    if (shape.empty()) return;
    require(shape.size < 32, "there are too many axes");
    shape_.assign(shape.data, shape.data + shape.size);
    const auto axes = given.input<std::int32_t>(Input::varies_along);
    std::copy_n(axes.with_size(length(varies_along_)).data, axes.size, varies_along_.begin());
  }

  Index num_members() const { return count_along(~Index{0}); }
  Index size() const { return (columns + (has_intercept ? 1 : 0)) * outputs; }
  // One bit an axis.
  Index varies_along(Input input) const { return varies_along_[place_of(input)]; }

  Index count_along(Index axes) const {
    Index count = 1;
    for (Index axis = 0; axis < length(shape_); ++axis) {
      if ((axes >> axis & 1) != 0) count = checked_product(count, shape_[axis]);
    }
    return count;
  }

  // A member's place in an array that has only these axes.
  Index place_along(Index axes, Index member) const {
    Index place = 0, stride = 1;
    for (Index axis = length(shape_) - 1; axis >= 0; member /= shape_[axis--]) {
      if ((axes >> axis & 1) == 0) continue;
      place += member % shape_[axis] * stride, stride *= shape_[axis];
    }
    return place;
  }

  template <class Entry>
  Span<const Entry> input(Input which, Index member) const {
    const Index axes = varies_along(which);
    return share(arguments_.input<Entry>(which), place_along(axes, member), count_along(axes));
  }

  template <class Entry>
  Entry scalar(Input which, Index member) const {
    return input<Entry>(which, member).with_size(1)[0];
  }

  // The part for one `lam` of one member. It has `size` entries, or none if it is not wanted.
  template <class Entry>
  Span<Entry> output(Output which, Index member, Index number, Index num_lams, Index size) const {
    const Span<Entry> whole = arguments_.output<Entry>(which);
    if (whole.empty()) return whole;
    const Index count = checked_product(num_members(), num_lams);
    return share(whole, member * num_lams + number, count).with_size(size);
  }

  const Index rows, columns, run, outputs, history_length;
  const bool is_sparse, by_columns, has_intercept, is_positive, finds_lambda_max;
  const StoppingRule rule;

 private:
  static StoppingRule rule_of(const Arguments<tasks::Solve>& given) {
    if (given.flag(Setting::stops_at_small_gap)) return StoppingRule::kGap;
    return given.flag(Setting::stops_at_small_step) ? StoppingRule::kStep : StoppingRule::kResidual;
  }

  template <class Entry>
  static Span<Entry> share(Span<Entry> whole, Index place, Index count) {
    require(whole.size % count == 0, "a buffer does not fit the batch");
    return {whole.data + place * (whole.size / count), whole.size / count};
  }

  Arguments<tasks::Solve> arguments_;
  Indices shape_;
  std::array<Index, place_of(Input::kCount)> varies_along_{};
};

}  // namespace jaxprox
