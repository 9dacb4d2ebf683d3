// Reads the settings and the buffers of a call, and refuses any that do not fit each other.
#pragma once

#include <cstdint>
#include <stdexcept>

#include "call.h"
#include "entry/tasks.h"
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

// The place of a name in its list. That of `kCount` is the length of the list.
template <class Name>
constexpr Index place_of(Name name) {
  return static_cast<Index>(name);
}

template <class Task>
class Arguments {
 public:
  using Setting = typename Task::Setting;
  using Input = typename Task::Input;
  using Output = typename Task::Output;

  explicit Arguments(const Call& call) : call_(call) {
    require(call.num_settings == place_of(Setting::kCount) &&
                call.num_buffers == place_of(Input::kCount) + place_of(Output::kCount),
            "the number of settings or of buffers is not that of the task");
    require(!any(call.num_settings, [&](Index k) { return call.settings[k] < 0; }),
            "a setting is negative");
  }

  Index setting(Setting name) const { return call_.settings[place_of(name)]; }
  bool flag(Setting name) const { return setting(name) != 0; }

  template <class Entry>
  Span<const Entry> input(Input name) const {
    return buffer<const Entry>(place_of(name));
  }

  template <class Entry>
  Span<Entry> output(Output name) const {
    return buffer<Entry>(place_of(Input::kCount) + place_of(name));
  }

 private:
  template <class Entry>
  Span<Entry> buffer(Index number) const {
    const Buffer& given = call_.buffers[number];
    const auto width = static_cast<Index>(sizeof(Entry));
    require(given.bytes >= 0 && given.bytes % width == 0, "a buffer has the wrong type");
    require(given.bytes == 0 || reinterpret_cast<std::uintptr_t>(given.data) % alignof(Entry) == 0,
            "a buffer is not aligned");
    return {static_cast<Entry*>(given.data), given.bytes / width};
  }

  const Call& call_;
};

}  // namespace jaxprox
