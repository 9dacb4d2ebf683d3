// Large vectors of one length, which are shared until nothing holds them, and then used again.
#pragma once

#include <sys/mman.h>

#include <cstdint>
#include <memory>

#include "support/vectors.h"

namespace jaxprox {

using Shared = std::shared_ptr<Vector>;

class Shelf {
 public:
  explicit Shelf(Index size) : size_(size) {}

  // Its entries must all be written before any is read.
  Shared take() {
    for (const Shared& vector : vectors_) {
      if (vector.use_count() == 1) return vector;
    }
    vectors_.push_back(std::make_shared<Vector>(unset_vector(size_)));
    prefer_huge_pages(*vectors_.back());
    return vectors_.back();
  }

 private:
  // Faulting small pages in takes longer than several passes over them.
  static void prefer_huge_pages([[maybe_unused]] Vector& vector) {
#ifdef MADV_HUGEPAGE
    constexpr std::size_t kHugePage = std::size_t{1} << 21;
    void* first = vector.data();
    std::size_t bytes = vector.size() * sizeof(double);
    if (std::align(kHugePage, kHugePage, first, bytes) != nullptr)
      madvise(first, bytes - bytes % kHugePage, MADV_HUGEPAGE);
#endif
  }

  Index size_;
  std::vector<Shared> vectors_;
};

}  // namespace jaxprox
