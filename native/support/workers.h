// The engine's own threads, for calls that do not come through XLA.
#pragma once

#include <pthread.h>

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>

#include "call.h"

namespace jaxprox {

// They start when they are first needed, and sleep between tasks.
class Workers {
 public:
  // `size` counts the caller.
  static Pool as_pool(int size) {
    return {size, [size](std::function<void()> task) {
              of_this_process().schedule(std::move(task), size - 1);
            }};
  }

 private:
  // A forked child has none of its parent's threads, so it starts afresh. No instance is ever
  // deleted, since threads may outlive the static objects.
  static Workers& of_this_process() {
    static Workers* workers = [] {
      pthread_atfork(nullptr, nullptr, [] { workers = new Workers; });
      return new Workers;
    }();
    return *workers;
  }

  void schedule(std::function<void()> task, int wanted) {
    {
      const std::scoped_lock lock(mutex_);
      for (; count_ < wanted; ++count_) std::thread([this] { work(); }).detach();
      tasks_.push_back(std::move(task));
    }
    has_task_.notify_one();
  }

  [[noreturn]] void work() {
    while (true) next_task()();
  }

  std::function<void()> next_task() {
    std::unique_lock lock(mutex_);
    has_task_.wait(lock, [&] { return !tasks_.empty(); });
    auto task = std::move(tasks_.front());
    tasks_.pop_front();
    return task;
  }

  std::mutex mutex_;
  std::condition_variable has_task_;
  std::deque<std::function<void()>> tasks_;
  int count_ = 0;
};

}  // namespace jaxprox
