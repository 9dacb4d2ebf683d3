// Every loss, by the name of its Python class.
#pragma once

#include <memory>
#include <stdexcept>
#include <string_view>

#include "problem/cox.h"
#include "problem/formulas.h"
#include "problem/multinomial.h"

namespace jaxprox {

inline std::unique_ptr<Loss> make_loss(std::string_view name, Samples samples,
                                       const Vector& parameters, const Numbers& risk_sets) {
  const Index entries = length(samples.weights) * (name == "Multinomial" ? 1 : samples.outputs);
  if (length(samples.targets) != entries)
    throw std::invalid_argument("the targets do not fit the loss");
  if (name == "Multinomial") return std::make_unique<Multinomial>(std::move(samples));
  const auto mean_of = [&](auto formula) -> std::unique_ptr<Loss> {
    return std::make_unique<RowMean<decltype(formula)>>(std::move(samples), formula);
  };
  if (name == "LeastSquares") return mean_of(LeastSquares{});
  if (samples.outputs != 1) throw std::invalid_argument("this loss has one output");
  if (name == "Huber") return mean_of(Huber::for_samples(samples, parameters.at(0)));
  if (name == "Logistic") return mean_of(Logistic{});
  if (name == "Poisson") return mean_of(Poisson{});
  if (name == "Gamma") return mean_of(Gamma{});
  if (name == "Tweedie") return mean_of(Tweedie(parameters.at(0)));
  if (name == "NegativeBinomial") return mean_of(NegativeBinomial(parameters.at(0)));
  if (name == "Cox")
    return std::make_unique<Cox>(std::move(samples), risk_sets, parameters.at(0) != 0);
  throw std::invalid_argument("unknown loss");
}

}  // namespace jaxprox
