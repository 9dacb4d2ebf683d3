// Runs a batch as chains of solves. Within a chain each starts from the last, and the chains share
// the cores and any matrix that they have in common, and for least squares its Gram matrix.
#pragma once

#include <numeric>
#include <optional>
#include <string_view>

#include "entry/deviance.h"
#include "entry/member.h"
#include "steps/active_set.h"

namespace jaxprox {

template <class Scalar>
class Batch {
 public:
  Batch(Call& call, const Arguments<tasks::Solve>& arguments, const Team& team)
      : call_(call), request_(arguments), team_(team) {}

  void run() {
    if (request_.num_members() == 0) return;
    const std::vector<Indices> chains = form_chains();
    const Index matrix_axes = request_.varies_along(Input::values) |
                              request_.varies_along(Input::places) |
                              request_.varies_along(Input::starts);
    const bool is_shared = request_.count_along(matrix_axes) == 1;
    const auto shared = is_shared
                            ? read_matrix<Scalar>(request_, 0, team_, length(chains) >= kManyChains)
                            : nullptr;
    if (shared && suits_shared_gram(length(chains))) share_gram(shared->get());
    team_.run(length(chains), kInfinity, [&](Index number) {
      const Indices& chain = chains[number];
      const auto own = is_shared ? nullptr : read_matrix<Scalar>(request_, chain[0], team_, false);
      run_chain(chain, is_shared ? shared.get() : own.get());
    });
  }

 private:
  static constexpr Index kManyChains = 16, kUsualSet = 48;

  Member<Scalar> member(Index number) const { return {request_, number, call_.loss}; }

  // Members that differ only in their one `lam` form a path, from the largest down. A history is
  // that of a solve from the user's start, and with a concave penalty so is the answer. With
  // either, each member is alone.
  std::vector<Indices> form_chains() const {
    const bool can_chain =
        member(0).lams().size == 1 && request_.history_length == 0 && !member(0).is_concave();
    Index apart = can_chain ? 0 : ~Index{0};
    for (Index place = 0; place < place_of(Input::kCount); ++place) {
      const auto input = static_cast<Input>(place);
      if (input != Input::lams && input != Input::is_valid) apart |= request_.varies_along(input);
    }
    std::vector<Indices> chains(request_.count_along(apart));
    Vector keys(request_.num_members());
    for (Index number = 0; number < length(keys); ++number) {
      chains[request_.place_along(apart, number)].push_back(number);
      if (apart != ~Index{0}) keys[number] = larger(member(number).lams()[0], -1);  // Not NaN.
    }
    for (Indices& chain : chains) {
      std::stable_sort(chain.begin(), chain.end(),
                       [&](Index a, Index b) { return keys[a] > keys[b]; });
    }
    return chains;
  }

  // All chains must have the same Hessian, and would form more of it between them than there is.
  bool suits_shared_gram(Index num_chains) const {
    const Index columns = request_.columns;
    return std::string_view(call_.loss) == "LeastSquares" && num_chains >= kManyChains &&
           request_.varies_along(Input::weights) == 0 && columns <= ActiveSet::kMostColumns &&
           columns * columns <= num_chains * kUsualSet * kUsualSet;
  }

  void share_gram(const Matrix& matrix) {
    Vector weights = member(0).samples(Input::weights, team_).weights;
    weights = scaled(1 / total(weights), weights);
    Indices all(matrix.columns());
    std::iota(all.begin(), all.end(), 0);
    const auto selection = matrix.select();
    selection->add(all);
    Vector squares(all.size());
    matrix.weighted_squares(weights.data(), squares.data());
    squares = inverse_lengths_of(std::move(squares));
    for (double& entry : squares) entry = square(1 / entry);
    gram_.emplace().reset(std::move(weights));
    gram_->extend(*selection, squares, request_.has_intercept);
  }

  void run_chain(const Indices& chain, const StoredMatrix<Scalar>* matrix) {
    const Member<Scalar> first = member(chain[0]);
    const auto loss = first.loss(first.samples(Input::weights, team_));
    const auto fold = first.is_fold() ? std::make_unique<Deviances>(first, *loss, team_) : nullptr;
    const auto problem = matrix != nullptr ? first.problem(matrix->get(), *loss) : std::nullopt;
    const SparseVariable start = first.start();
    std::optional<Solver> solver;
    for (const Index number : chain) {
      const Member<Scalar> current = member(number);
      for (Index place = 0; place < current.lams().size; ++place) {
        team_.check();
        const Span<Scalar> history = current.history(place);
        std::fill_n(history.data, history.size, static_cast<Scalar>(kNaN));
        const double lam = current.lams()[place];
        if (problem && current.is_valid() && lam >= 0 && lam < kInfinity) {
          if (!solver) {
            const Options options = first.options();
            solver.emplace(*problem, options, best_start(*problem, options, start, lam),
                           gram_ ? &*gram_ : nullptr);
          }
          solve(*solver, current, place, fold.get());
        } else {
          current.write(place, start, {Status::kInvalid, 0, kNaN, kNaN, kNaN}, kNaN);
        }
      }
    }
  }

  // The user's start is kept if it is a warm one, or if the steps from it are to be seen.
  SparseVariable best_start(const Problem& problem, const Options& options,
                            const SparseVariable& start, double lam) const {
    if (!start.columns.empty() || request_.history_length > 0 || options.max_steps <= 0)
      return start;
    if (gram_ && problem.loss.outputs == 1 && problem.penalty.is_plain())
      return ActiveSet(problem, *gram_, lam).solve();
    if (problem.has_intercept && is_zero(start.x)) return {{}, problem.loss.first_intercepts()};
    return start;
  }

  void solve(Solver& solver, const Member<Scalar>& current, Index place, const Deviances* fold) {
    const bool is_alone = request_.num_members() == 1 && current.lams().size == 1;
    const Span<Scalar> history = current.history(place);
    Report report = solver.solve(current.lams()[place], [&](const Report& step) {
      if (is_alone) call_.progress = step.num_steps, call_.residual = step.residual;
      if (3 * step.num_steps > history.size) return;
      Index at = 3 * (step.num_steps - 1);
      for (const double figure : {step.value, step.residual, step.step_size}) {
        history[at++] = static_cast<Scalar>(figure);
      }
    });
    if (!is_alone) ++call_.progress, call_.residual = report.residual;
    const std::optional<Point> answer = solver.settled_answer();
    const Point& point = answer ? *answer : solver.set().state.point;
    report.value = point.value() + solver.set().problem.loss.constant;
    double score = request_.finds_lambda_max ? lambda_max(solver.set()) : kNaN;
    if (fold != nullptr) report.value = fold->trained(point), score = fold->held_out(point);
    current.write(place, {solver.set().columns(), point.x}, report, score);
  }

  Call& call_;
  Request request_;
  const Team& team_;
  std::optional<Gram> gram_;
};

}  // namespace jaxprox
