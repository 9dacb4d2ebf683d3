// A call of the engine: a task, and the settings and blocks of memory that `entry/tasks.h` names.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <functional>

#define JAXPROX_EXPORT extern "C" __attribute__((visibility("default")))

namespace jaxprox {

struct Buffer {
  void* data;
  std::int64_t bytes;
};

enum class Outcome : std::uint8_t { kDone, kRefused, kOutOfMemory, kInterrupted };

// `jaxprox/_src/native/host_call.py` has the same fields.
struct Call {
  const char* task;
  const char* loss;
  const std::int64_t* settings;
  std::int64_t num_settings;
  const Buffer* buffers;  // The inputs, and then the outputs.
  std::int64_t num_buffers;
  std::int64_t heeds_interrupts;
  // Other threads may use these three while the call runs.
  std::atomic<std::int64_t> is_cancelled;
  std::atomic<std::int64_t> progress;
  std::atomic<double> residual;
  std::array<char, 128> message;  // Why it was refused.
};

// Threads to borrow. `size` counts the caller.
struct Pool {
  std::int64_t size = 1;
  std::function<void(std::function<void()>)> schedule;
};

Outcome perform(Call& call, Pool pool) noexcept;

}  // namespace jaxprox
