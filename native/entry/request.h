// A batch of solves, as `jaxprox/_src/engines/request.py` lays it out.
#pragma once

#include "entry/arguments.h"
#include "loop/solver.h"

namespace jaxprox {

enum Input : std::uint8_t {
  kValues,
  kPlaces,
  kStarts,
  kTargets,
  kOffsets,   // Empty, one a row, or one for each of its outputs too.
  kRiskSets,  // Empty unless the loss is Cox's.
  kWeights,
  kTotalWeights,   // What the weights were divided by, and then any held-out weights.
  kColumnSquares,  // Empty if they are yet to be found.
  kShift,
  kHeldOutWeights,  // Empty unless scores are wanted.
  kParameters,
  kPenaltyWeights,
  kGroups,
  kGroupWeights,
  kL1Ratio,
  kBounds,   // Empty, or the lower ones and then the upper ones.
  kFolding,  // Empty, or the knee and `gamma` of a concave penalty.
  kStart,    // Empty for zeros.
  kTolerance,
  kMaxSteps,
  kLams,
  kIsValid,
  kNumInputs
};

// `kScore` may be empty, if it is not wanted. For a fold, it and `kValue` are its `Deviances`.
enum Output : std::uint8_t { kX, kValue, kStatus, kNumSteps, kResidual, kHistory, kScore };

enum class Layout : std::uint8_t { kByRows, kByColumns, kSparse };

// The members of a batch form an array. Each input varies along some of its axes.
class Request {
 public:
  explicit Request(Arguments& given)
      : layout(static_cast<Layout>(std::min<Index>(given.next_setting(), 2))),
        rows(given.next_setting()),
        columns(given.next_setting()),
        run(given.next_setting()),
        outputs(given.next_setting()),
        has_intercept(given.next_flag()),
        is_positive(given.next_flag()),
        rule(static_cast<StoppingRule>(std::min<Index>(given.next_setting(), 2))),
        history_length(given.next_setting()),
        arguments_(given) {
    require(rows > 0 && columns > 0 && outputs > 0 && run > 0 && run <= 64,
            "a size is out of range");
    checked_product(checked_product(rows, outputs), 1);
    checked_product(checked_product(columns, outputs), 2);
    const Index rank = given.next_setting();
    require(rank < 63, "there are too many axes");
    for (Index axis = 0; axis < rank; ++axis) shape_.push_back(given.next_setting());
    for (Index& axes : varies_along_) axes = given.next_setting();
  }

  Index num_members() const { return count_along(~Index{0}); }
  Index size() const { return (columns + (has_intercept ? 1 : 0)) * outputs; }
  // One bit an axis.
  Index varies_along(Input input) const { return varies_along_[input]; }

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
    return share(arguments_.buffer<const Entry>(which), place_along(axes, member),
                 count_along(axes));
  }

  template <class Entry>
  Entry scalar(Input which, Index member) const {
    return input<Entry>(which, member).with_size(1)[0];
  }

  // The part for one `lam` of one member. It has `size` entries, or none if it is not wanted.
  template <class Entry>
  Span<Entry> output(Output which, Index member, Index number, Index num_lams, Index size) const {
    const Span<Entry> whole = arguments_.buffer<Entry>(Index{kNumInputs} + which);
    if (whole.empty()) return whole;
    const Index count = checked_product(num_members(), num_lams);
    return share(whole, member * num_lams + number, count).with_size(size);
  }

  const Layout layout;
  const Index rows, columns, run, outputs;
  const bool has_intercept, is_positive;
  const StoppingRule rule;
  const Index history_length;

 private:
  template <class Entry>
  static Span<Entry> share(Span<Entry> whole, Index place, Index count) {
    require(whole.size % count == 0, "a buffer does not fit the batch");
    return {whole.data + place * (whole.size / count), whole.size / count};
  }

  const Arguments& arguments_;
  Indices shape_;
  std::array<Index, kNumInputs> varies_along_{};
};

}  // namespace jaxprox
