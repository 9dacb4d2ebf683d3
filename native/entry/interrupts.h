// Lets a running call hear Ctrl-C, which Python would see only once the call had returned.
#pragma once

#include <pthread.h>

#include <atomic>
#include <csignal>
#include <mutex>
#include <thread>

namespace jaxprox {

// While any of these exists, SIGINT is counted and then passed to the handler that was there.
class Interrupts {
 public:
  // Says whether Ctrl-C is meant to end a call that began on this thread.
  using Question = int (*)(pthread_t);
  static inline std::atomic<Question> is_fatal = nullptr;

  Interrupts() {
    const std::scoped_lock lock(guard);
    if (listeners++ > 0) return;
    struct sigaction action{};
    sigaction(SIGINT, nullptr, &action);
    const bool is_plain_handler = (action.sa_flags & SA_SIGINFO) == 0 &&
                                  action.sa_handler != SIG_DFL && action.sa_handler != SIG_IGN;
    if (!is_plain_handler || action.sa_handler == count) return;
    previous = action.sa_handler, action.sa_handler = count;
    sigaction(SIGINT, &action, nullptr);
  }

  ~Interrupts() {
    const std::scoped_lock lock(guard);
    if (--listeners > 0) return;
    struct sigaction action{};
    sigaction(SIGINT, nullptr, &action);
    if (action.sa_handler != count) return;  // The program has set another since.
    action.sa_handler = previous;
    sigaction(SIGINT, &action, nullptr);
  }

  Interrupts(const Interrupts&) = delete;
  Interrupts& operator=(const Interrupts&) = delete;

  // Whether a fatal one has come since this was last asked.
  bool have_come() {
    const unsigned now = signals;
    if (seen_ == now || seen_.exchange(now) == now) return false;
    int answer = 1;
    // On the caller's thread, the program's handler might run inside the question.
    if (const auto ask = is_fatal.load()) std::thread([&] { answer = ask(thread_); }).join();
    return answer != 0;
  }

 private:
  static void count(int signal) {
    previous.load()(signal);
    ++signals;
  }

  static inline std::mutex guard;
  static inline int listeners = 0;
  static inline std::atomic<void (*)(int)> previous = nullptr;
  static inline std::atomic<unsigned> signals = 0;
  std::atomic<unsigned> seen_ = signals.load();
  pthread_t thread_ = pthread_self();
};

}  // namespace jaxprox
