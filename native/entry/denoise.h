// Runs a batch of denoising solves, as `engines/denoising.py` lays them out.
#pragma once

#include "entry/arguments.h"
#include "loop/gap_referee.h"

namespace jaxprox {

template <class Scalar>
class DenoisingBatch {
  using Setting = tasks::Denoise::Setting;
  using Input = tasks::Denoise::Input;
  using Output = tasks::Denoise::Output;

 public:
  DenoisingBatch(const Arguments<tasks::Denoise>& arguments, const Team& team)
      : arguments_(arguments),
        team_(team),
        is_isotropic_(arguments.flag(Setting::is_isotropic)),
        planes_(arguments.setting(Setting::planes)),
        rows_(arguments.setting(Setting::rows)),
        columns_(arguments.setting(Setting::columns)),
        history_length_(arguments.setting(Setting::history_length)),
        size_(checked_product(checked_product(planes_, rows_), columns_)),
        members_(arguments.input<std::int32_t>(Input::max_steps).size) {
    require(size_ > 0, "an image is empty");
  }

  void run() const {
    team_.run(members_, kInfinity, [&](Index member) { solve(member); });
  }

 private:
  template <class Entry>
  Entry* share(Span<Entry> whole, Index member, Index size) const {
    return whole.with_size(checked_product(members_, size)).data + member * size;
  }

  template <class Entry = Scalar>
  const Entry* part(Input name, Index member, Index size) const {
    return share(arguments_.input<Entry>(name), member, size);
  }

  template <class Entry = Scalar>
  Entry* part(Output name, Index member, Index size) const {
    return share(arguments_.output<Entry>(name), member, size);
  }

  Denoising<Scalar> problem(Index member) const {
    const auto number = [&](Input name) { return *part(name, member, 1); };
    return {planes_,
            rows_,
            columns_,
            is_isotropic_,
            part(Input::curvature, member, size_),
            part(Input::centre, member, size_),
            part(Input::slope, member, size_),
            number(Input::offset),
            number(Input::lam),
            {number(Input::lower), number(Input::upper)},
            {number(Input::lowest), number(Input::highest)},
            number(Input::typical_curvature),
            number(Input::least_curvature) > 0};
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
    const auto read = [&](Input name) {
      Shared image = shelf.take();
      convert(part(name, member, size_), image->data());
      return image;
    };
    PrimalDual<Scalar> method(
        denoising, {read(Input::start_x), read(Input::start_down), read(Input::start_across)},
        shelf, team_);

    Scalar* history = part(Output::history, member, checked_product(history_length_, 3));
    std::fill_n(history, 3 * history_length_, static_cast<Scalar>(kNaN));
    const auto record = [&](const Report& step) {
      if (step.num_steps > history_length_) return;
      for (const double figure : {step.value, step.residual, step.step_size})
        *history++ = static_cast<Scalar>(figure);
    };
    const auto [point, report] =
        step_until_closed(method, *part(Input::tol, member, 1),
                          *part<std::int32_t>(Input::max_steps, member, 1), record);

    convert(point.x->data(), part(Output::x, member, size_));
    convert(point.down->data(), part(Output::down, member, size_));
    convert(point.across->data(), part(Output::across, member, size_));
    *part<std::int32_t>(Output::status, member, 1) = static_cast<std::int32_t>(report.status);
    *part<std::int32_t>(Output::num_steps, member, 1) = static_cast<std::int32_t>(report.num_steps);
    *part(Output::value, member, 1) = static_cast<Scalar>(report.value);
    *part(Output::residual, member, 1) = static_cast<Scalar>(report.residual);
  }

  Arguments<tasks::Denoise> arguments_;
  const Team& team_;
  bool is_isotropic_;
  Index planes_, rows_, columns_, history_length_, size_, members_;
};

}  // namespace jaxprox
