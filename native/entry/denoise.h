// Runs a batch of denoising solves, as `engines/denoising.py` lays them out.
#pragma once

#include "entry/arguments.h"
#include "loop/gap_referee.h"

namespace jaxprox {

template <class Scalar>
class DenoisingBatch {
 public:
  DenoisingBatch(Arguments& arguments, const Team& team)
      : arguments_(arguments),
        team_(team),
        is_isotropic_(arguments.next_flag()),
        planes_(arguments.next_setting()),
        rows_(arguments.next_setting()),
        columns_(arguments.next_setting()),
        history_length_(arguments.next_setting()),
        size_(checked_product(checked_product(planes_, rows_), columns_)),
        members_(arguments.buffer<std::int32_t>(kMaxSteps).size) {
    require(size_ > 0, "an image is empty");
  }

  void run() const {
    team_.run(members_, kInfinity, [&](Index member) { solve(member); });
  }

 private:
  // Each holds the members one after another. From `kX` on, they are outputs.
  enum Place : std::uint8_t {
    kCurvature,
    kCentre,
    kSlope,
    kStartX,
    kStartDown,
    kStartAcross,
    kNumbers,
    kMaxSteps,
    kX,
    kDown,
    kAcross,
    kStatus,
    kNumSteps,
    kValue,
    kResidual,
    kHistory
  };
  enum Number : std::uint8_t {
    kOffset,
    kLam,
    kLower,
    kUpper,
    kLowest,
    kHighest,
    kLeastCurvature,
    kTypicalCurvature,
    kTol,
    kNumNumbers
  };

  template <class Entry = Scalar>
  Entry* part(Place place, Index member, Index size) const {
    return arguments_.buffer<Entry>(place).with_size(checked_product(members_, size)).data +
           member * size;
  }

  Denoising<Scalar> problem(Index member) const {
    const Scalar* numbers = part(kNumbers, member, kNumNumbers);
    return {planes_,
            rows_,
            columns_,
            is_isotropic_,
            part(kCurvature, member, size_),
            part(kCentre, member, size_),
            part(kSlope, member, size_),
            numbers[kOffset],
            numbers[kLam],
            {numbers[kLower], numbers[kUpper]},
            {numbers[kLowest], numbers[kHighest]},
            numbers[kTypicalCurvature],
            numbers[kLeastCurvature] > 0};
  }

  template <class From, class To>
  void convert(const From* from, To* to) const {
    constexpr Index kPiece = 1 << 18;
    team_.split(size_, kPiece, 4.0 * static_cast<double>(size_), [&](Index begin, Index end) {
      for_each(end - begin, [&](Index i) { to[begin + i] = static_cast<To>(from[begin + i]); });
    });
  }

  void solve(Index member) const {
    const Denoising<Scalar> denoising = problem(member);
    Shelf shelf(size_);
    const auto read = [&](Place place) {
      Shared image = shelf.take();
      convert(part(place, member, size_), image->data());
      return image;
    };
    PrimalDual<Scalar> method(denoising, {read(kStartX), read(kStartDown), read(kStartAcross)},
                              shelf, team_);

    Scalar* history = part(kHistory, member, checked_product(history_length_, 3));
    std::fill_n(history, 3 * history_length_, static_cast<Scalar>(kNaN));
    const auto record = [&](const Report& step) {
      if (step.num_steps > history_length_) return;
      for (const double figure : {step.value, step.residual, step.step_size})
        *history++ = static_cast<Scalar>(figure);
    };
    const auto [point, report] =
        step_until_closed(method, part(kNumbers, member, kNumNumbers)[kTol],
                          *part<std::int32_t>(kMaxSteps, member, 1), record);

    convert(point.x->data(), part(kX, member, size_));
    convert(point.down->data(), part(kDown, member, size_));
    convert(point.across->data(), part(kAcross, member, size_));
    *part<std::int32_t>(kStatus, member, 1) = static_cast<std::int32_t>(report.status);
    *part<std::int32_t>(kNumSteps, member, 1) = static_cast<std::int32_t>(report.num_steps);
    *part(kValue, member, 1) = static_cast<Scalar>(report.value);
    *part(kResidual, member, 1) = static_cast<Scalar>(report.residual);
  }

  const Arguments& arguments_;
  const Team& team_;
  bool is_isotropic_;
  Index planes_, rows_, columns_, history_length_, size_, members_;
};

}  // namespace jaxprox
