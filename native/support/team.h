// Work shared among threads that belong to the caller.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <utility>

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

#include "call.h"
#include "support/vectors.h"

namespace jaxprox {

struct Interrupted : std::exception {};

// Subnormal numbers are slow. XLA's threads take them for zero, so every thread must.
class WithoutSubnormals {
#ifdef __SSE2__
 public:
  WithoutSubnormals() { _mm_setcsr(before_ | 0x8040); }
  ~WithoutSubnormals() { _mm_setcsr(before_); }
  WithoutSubnormals(const WithoutSubnormals&) = delete;
  WithoutSubnormals& operator=(const WithoutSubnormals&) = delete;

 private:
  unsigned before_ = _mm_getcsr();
#endif
};

// The calling thread, and the help that it can get.
//
// No task's result depends on which thread runs it or on how many there are, and no sum is split by
// the number of threads. So results do not depend on timing.
class Team {
 public:
  Team(Pool pool, std::function<bool()> is_cancelled)
      : pool_(std::move(pool)), is_cancelled_(std::move(is_cancelled)) {}

  // Every loop that can run long calls this.
  void check() const {
    if (is_cancelled_()) throw Interrupted();
  }

  // Runs `task(0)` to `task(count - 1)`, which take about `work` multiplications in all.
  template <class Task>
  void run(Index count, double work, const Task& task) const {
    const Index helpers = work < kLeastSharedWork ? 0 : hire(count - 1);
    if (helpers == 0) {
      for (Index i = 0; i < count; ++i) check(), task(i);
      return;
    }
    const auto job = std::make_shared<Job>(count, [&](Index i) { check(), task(i); });
    for (Index i = 0; i < helpers; ++i)
      job->attempt([&] { pool_.schedule([job] { job->work(); }); });
    job->work();
    job->wait();
    busy_ -= helpers;
    // A late helper may be the last to hold the job, and must not free the exception.
    if (job->failure) std::rethrow_exception(std::exchange(job->failure, nullptr));
  }

  // Runs `task(begin, end)` on pieces of a range. All but the last have `piece` entries.
  template <class Task>
  void split(Index count, Index piece, double work, const Task& task) const {
    run(parts_of(count, piece), work,
        [&](Index i) { task(i * piece, std::min((i + 1) * piece, count)); });
  }

 private:
  static constexpr double kLeastSharedWork = 4e5;  // Less is done before a thread has woken.

  // The caller works too, and waits only for tasks that have begun. So a busy pool costs nothing,
  // and a helper that comes late finds no task and touches nothing else.
  struct Job {
    Job(Index count, std::function<void(Index)> task) : count(count), task(std::move(task)) {}

    template <class Action>
    void attempt(const Action& action) {
      try {
        if (!has_failed) action();
      } catch (...) {
        if (!has_failed.exchange(true)) failure = std::current_exception();
      }
    }

    void work() {
      [[maybe_unused]] const WithoutSubnormals mode;
      for (Index i = next++; i < count; i = next++) {
        attempt([&] { task(i); });
        if (++done == count) {
          const std::scoped_lock lock(mutex);
          ended.notify_one();
        }
      }
    }

    // The last task is short, so it is awaited awake, but only briefly.
    void wait() {
      const auto limit = std::chrono::steady_clock::now() + std::chrono::microseconds(200);
      while (done < count && std::chrono::steady_clock::now() < limit) continue;
      std::unique_lock lock(mutex);
      ended.wait(lock, [&] { return done == count; });
    }

    Index count;
    std::function<void(Index)> task;
    std::atomic<Index> next = 0, done = 0;
    std::atomic<bool> has_failed = false;
    std::exception_ptr failure;
    std::mutex mutex;
    std::condition_variable ended;
  };

  // Takes up to `wanted` of the threads that no enclosing loop is using.
  Index hire(Index wanted) const {
    Index busy = busy_, hired = 0;
    do {
      hired = std::max<Index>(std::min<Index>(wanted, pool_.size - 1 - busy), 0);
    } while (!busy_.compare_exchange_weak(busy, busy + hired));
    return hired;
  }

  Pool pool_;
  std::function<bool()> is_cancelled_;
  mutable std::atomic<Index> busy_ = 0;
};

}  // namespace jaxprox
