// What cross-validation measures of a fit, as `jaxprox/_src/losses/deviance.py` explains.
#pragma once

#include "entry/member.h"

namespace jaxprox {

class Deviances {
 public:
  // `fitted` is the member's loss on the rows that it trains on.
  template <class Scalar>
  Deviances(const Member<Scalar>& member, const Loss& fitted, const Team& team) {
    const Samples train = member.samples(Input::weights, team);
    Samples test = member.samples(Input::held_out_weights, team);
    test.fitted_weights = train.weights;
    if (fitted.couples_rows()) {
      odds_ = train.total_weight / test.total_weight;
      test.weights = scaled(1 / (1 + odds_), along(test.weights, odds_, train.weights));
      test.total_weight += train.total_weight;
    }
    scored_ = member.loss(test);
    least_trained_ = fitted.saturated(train), least_scored_ = scored_->saturated(test);
  }

  double trained(const Point& point) const { return point.smooth - least_trained_; }

  double held_out(const Point& point) const {
    Vector dual;
    const double scored = scored_->evaluate(point.prediction, dual) - least_scored_;
    return odds_ == 0 ? scored : scored + odds_ * (scored - trained(point));
  }

 private:
  std::unique_ptr<Loss> scored_;
  double odds_ = 0;  // The weight of any training rows in `scored_`, over that of the others.
  double least_trained_ = 0, least_scored_ = 0;
};

}  // namespace jaxprox
