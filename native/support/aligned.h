// Memory that begins on a cache line, where vector loads and copies are fastest.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <new>

namespace jaxprox {

// Stands for a value that is about to be written, and so need not be cleared first.
struct Unset {};

// The library's aligned allocation is several times slower than its plain one, so this pads a plain
// one, and keeps the length of the padding in its last byte.
template <class Entry>
struct Aligned {
  using value_type = Entry;
  static constexpr std::size_t kLine = 64;

  Aligned() = default;
  template <class Other>
  explicit Aligned(const Aligned<Other>& /*other*/) {}

  static Entry* allocate(std::size_t count) {
    if (count > PTRDIFF_MAX / sizeof(Entry)) throw std::bad_alloc();
    auto* block = static_cast<unsigned char*>(operator new(count * sizeof(Entry) + kLine));
    const std::size_t padding = kLine - reinterpret_cast<std::uintptr_t>(block) % kLine;
    block[padding - 1] = static_cast<unsigned char>(padding);
    return reinterpret_cast<Entry*>(block + padding);
  }

  static void deallocate(Entry* entries, std::size_t /*count*/) {
    auto* start = reinterpret_cast<unsigned char*>(entries);
    operator delete(start - start[-1]);
  }

  static void construct(Entry* /*place*/, Unset /*value*/) {}

  bool operator==(const Aligned& /*other*/) const { return true; }
  bool operator!=(const Aligned& /*other*/) const { return false; }
};

struct Release {
  template <class Entry>
  void operator()(Entry* entries) const {
    Aligned<Entry>::deallocate(entries, 0);
  }
};

// Such memory that is not cleared first.
template <class Entry>
using Storage = std::unique_ptr<Entry[], Release>;  // NOLINT(modernize-avoid-c-arrays)

template <class Entry>
Storage<Entry> allocate(std::size_t count) {
  return Storage<Entry>(Aligned<Entry>::allocate(count));
}

}  // namespace jaxprox
