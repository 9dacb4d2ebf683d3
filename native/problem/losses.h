// Every loss, by the name of its Python class.
#pragma once

#include <memory>
#include <stdexcept>
#include <string_view>

#include "problem/formulas.h"
#include "problem/multinomial.h"

namespace jaxprox {

inline std::unique_ptr<Loss> make_loss(std::string_view name, Samples samples,
                                       const Vector& parameters) {
  if (name == "Multinomial") return std::make_unique<Multinomial>(std::move(samples));
  const auto mean_of = [&](auto formula) -> std::unique_ptr<Loss> {
    if (samples.outputs != 1) throw std::invalid_argument("this loss has one output");
    return std::make_unique<RowMean<decltype(formula)>>(std::move(samples), formula);
  };
  if (name == "LeastSquares") return mean_of(LeastSquares{});
  if (name == "Huber") return mean_of(Huber{parameters.at(0)});
  if (name == "Logistic") return mean_of(Logistic{});
  if (name == "Poisson") return mean_of(Poisson{});
  throw std::invalid_argument("unknown loss");
}

}  // namespace jaxprox
