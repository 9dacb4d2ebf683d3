// The ways into the engine. It is compiled once for each instruction set.
#include <condition_variable>
#include <cstdio>
#include <map>
#include <new>
#include <optional>
#include <string_view>

#include "call.h"
#include "entry/batch.h"
#include "entry/denoise.h"
#include "entry/ingest.h"
#include "entry/interrupts.h"

namespace jaxprox {
namespace {

template <class Scalar>
void dispatch(Call& call, Arguments& arguments, const Team& team) {
  const std::string_view task = call.task;
  if (task == "solve" || task == "lambda_max") {
    Batch<Scalar>(call, arguments, team).run();
  } else if (task == "denoise") {
    DenoisingBatch<Scalar>(arguments, team).run();
  } else if (task == "copy_dense") {
    copy_dense<Scalar>(arguments, team);
  } else if (task == "count_entries") {
    (arguments.next_flag() ? count_entries<std::int64_t> : count_entries<std::int32_t>)(arguments,
                                                                                        team);
  } else {
    require(task == "fill_runs", "unknown task");
    (arguments.next_flag() ? fill_runs<Scalar, std::int64_t>
                           : fill_runs<Scalar, std::int32_t>)(arguments, team);
  }
}

// Calls whose memory belongs to the caller, and that wait for a thread with a pool to take them.
class Noticeboard {
 public:
  std::uint64_t post(Call* call) {
    const std::scoped_lock lock(mutex_);
    notices_[++last_ticket_] = {call, false, Outcome::kInterrupted};
    return last_ticket_;
  }

  void perform(std::uint64_t ticket, Pool pool) {
    std::unique_lock lock(mutex_);
    const auto found = notices_.find(ticket);
    if (found == notices_.end() || found->second.is_running) return;
    Notice& notice = found->second;
    notice.is_running = true;
    lock.unlock();
    const Outcome outcome = jaxprox::perform(*notice.call, std::move(pool));
    lock.lock();
    notice.outcome = outcome, notice.is_running = false;
    ended_.notify_all();
  }

  // Cancels the call if it still runs. Nothing touches its memory once this has returned.
  Outcome withdraw(std::uint64_t ticket) {
    std::unique_lock lock(mutex_);
    const auto found = notices_.find(ticket);
    if (found == notices_.end()) return Outcome::kRefused;
    found->second.call->is_cancelled = 1;
    ended_.wait(lock, [&] { return !found->second.is_running; });
    return notices_.extract(found).mapped().outcome;
  }

 private:
  struct Notice {
    Call* call;
    bool is_running;
    Outcome outcome;
  };

  std::mutex mutex_;
  std::condition_variable ended_;
  std::map<std::uint64_t, Notice> notices_;
  std::uint64_t last_ticket_ = 0;
};

Noticeboard& noticeboard() {
  static auto* const board = new Noticeboard;  // Threads may outlive the static objects.
  return *board;
}

}  // namespace

Outcome perform(Call& call, Pool pool) noexcept {
  try {
    [[maybe_unused]] const WithoutSubnormals mode;
    std::optional<Interrupts> interrupts;
    if (call.heeds_interrupts != 0) interrupts.emplace();
    const Team team(std::move(pool), [&] {
      if (interrupts && interrupts->have_come()) call.is_cancelled = 1;
      return call.is_cancelled != 0;
    });
    Arguments arguments(call);
    (arguments.next_flag() ? dispatch<double> : dispatch<float>)(call, arguments, team);
    return Outcome::kDone;
  } catch (const Interrupted&) {
    return Outcome::kInterrupted;
  } catch (const std::bad_alloc&) {
    return Outcome::kOutOfMemory;
  } catch (const std::length_error&) {
    return Outcome::kOutOfMemory;
  } catch (const std::exception& error) {
    std::snprintf(call.message.data(), call.message.size(), "%s", error.what());
    return Outcome::kRefused;
  }
}

void perform_posted(std::uint64_t ticket, Pool pool) noexcept {
  noticeboard().perform(ticket, std::move(pool));
}

JAXPROX_EXPORT int jaxprox_perform(Call* call) { return static_cast<int>(perform(*call, {})); }

JAXPROX_EXPORT std::uint64_t jaxprox_post(Call* call) { return noticeboard().post(call); }

JAXPROX_EXPORT int jaxprox_withdraw(std::uint64_t ticket) {
  return static_cast<int>(noticeboard().withdraw(ticket));
}

JAXPROX_EXPORT void jaxprox_ask_about_interrupts(int (*is_fatal)()) {
  Interrupts::is_fatal = is_fatal;
}

// Asked of the baseline build, before any other is loaded.
JAXPROX_EXPORT int jaxprox_has_avx2() {
#ifdef __x86_64__
  return static_cast<int>(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"));
#else
  return 0;
#endif
}

}  // namespace jaxprox
