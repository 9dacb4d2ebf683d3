// The loop of a primal-dual solve, as in `loop/residual_referee.py`. A duality gap is proof, so an
// end needs no examination.
#pragma once

#include "loop/status.h"
#include "steps/primal_dual.h"

namespace jaxprox {

struct Verdict {
  Iterate point;
  Report report;
};

template <class Scalar>
Verdict step_until_closed(PrimalDual<Scalar>& method, double tol, Index max_steps,
                          const Listener& listen) {
  constexpr Index kPatience = 3000, kPatienceNearRounding = 100;
  const double near_rounding = std::sqrt(std::numeric_limits<Scalar>::epsilon());
  auto best = method.current();
  Index count = 0, progress_at = 0;
  double progress_to = kInfinity;
  const auto verdict = [&](const auto& at, Status status) {
    return Verdict{at.point, {status, count, at.value, at.error(), at.step_size}};
  };

  while (count < max_steps) {
    method.step(), ++count;
    const auto& now = method.current();
    listen(verdict(now, Status::kRunning).report);
    if (!std::isfinite(now.value)) return verdict(best, Status::kNonfinite);
    if (now.error() <= tol) return verdict(now, Status::kConverged);
    if (now.error() <= best.error()) best = now;
    if (std::abs(now.gap) < 0.9 * progress_to) progress_at = count, progress_to = std::abs(now.gap);
    const Index patience =
        best.error() <= near_rounding ? kPatienceNearRounding : kPatience + progress_at;
    if (count - progress_at >= patience + progress_at)
      return verdict(best, best.error() <= kSlack * tol ? Status::kConverged : Status::kStalled);
  }
  return verdict(method.current(), Status::kMaxSteps);
}

}  // namespace jaxprox
