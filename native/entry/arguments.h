// Reads the settings and the buffers of a call, and refuses any that do not fit each other.
#pragma once

#include <cstdint>
#include <stdexcept>

#include "call.h"
#include "support/vectors.h"

namespace jaxprox {

inline void require(bool holds, const char* demand) {
  if (!holds) throw std::invalid_argument(demand);
}

// A product of sizes, which must not overflow even when it counts bytes.
inline Index checked_product(Index a, Index b) {
  constexpr Index kMost = std::numeric_limits<Index>::max() / 64;
  require(a >= 0 && b >= 0 && (a == 0 || b <= kMost / a), "the sizes are too large");
  return a * b;
}

template <class Entry>
struct Span {
  Entry* data;
  Index size;

  Entry& operator[](Index i) const { return data[i]; }
  bool empty() const { return size == 0; }
  Vector to_vector() const { return Vector(data, data + size); }

  Span with_size(Index expected) const {
    require(size == expected, "a buffer has the wrong size");
    return *this;
  }
};

class Arguments {
 public:
  explicit Arguments(const Call& call) : call_(call) {}

  // Settings are read in order. None is negative.
  Index next_setting() {
    require(place_ < call_.num_settings, "a setting is missing");
    require(call_.settings[place_] >= 0, "a setting is negative");
    return call_.settings[place_++];
  }

  bool next_flag() { return next_setting() != 0; }

  template <class Entry>
  Span<Entry> buffer(Index number) const {
    require(number < call_.num_buffers, "a buffer is missing");
    const Buffer& given = call_.buffers[number];
    const auto width = static_cast<Index>(sizeof(Entry));
    require(given.bytes >= 0 && given.bytes % width == 0, "a buffer has the wrong type");
    require(given.bytes == 0 || reinterpret_cast<std::uintptr_t>(given.data) % alignof(Entry) == 0,
            "a buffer is not aligned");
    return {static_cast<Entry*>(given.data), given.bytes / width};
  }

 private:
  const Call& call_;
  Index place_ = 0;
};

}  // namespace jaxprox
