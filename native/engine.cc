// The ways into the engine. It is compiled once for each instruction set.
#include <cstdio>
#include <new>
#include <optional>

#include "call.h"
#include "entry/batch.h"
#include "entry/denoise.h"
#include "entry/ingest.h"
#include "entry/interrupts.h"
#include "support/workers.h"

namespace jaxprox {
namespace {

void run(const Arguments<tasks::Solve>& given, Call& call, const Team& team) {
  given.flag(tasks::Solve::Setting::is_double) ? Batch<double>(call, given, team).run()
                                               : Batch<float>(call, given, team).run();
}

void run(const Arguments<tasks::Denoise>& given, Call& /*call*/, const Team& team) {
  given.flag(tasks::Denoise::Setting::is_double) ? DenoisingBatch<double>(given, team).run()
                                                 : DenoisingBatch<float>(given, team).run();
}

void run(const Arguments<tasks::CopyDense>& given, Call& /*call*/, const Team& team) {
  const bool is_double = given.flag(tasks::CopyDense::Setting::is_double);
  (is_double ? copy_dense<double> : copy_dense<float>)(given, team);
}

void run(const Arguments<tasks::CountEntries>& given, Call& /*call*/, const Team& team) {
  const bool is_wide = given.flag(tasks::CountEntries::Setting::is_wide);
  (is_wide ? count_entries<std::int64_t> : count_entries<std::int32_t>)(given, team);
}

void run(const Arguments<tasks::FillRuns>& given, Call& /*call*/, const Team& team) {
  const bool is_wide = given.flag(tasks::FillRuns::Setting::is_wide);
  if (given.flag(tasks::FillRuns::Setting::is_double)) {
    (is_wide ? fill_runs<double, std::int64_t> : fill_runs<double, std::int32_t>)(given, team);
  } else {
    (is_wide ? fill_runs<float, std::int64_t> : fill_runs<float, std::int32_t>)(given, team);
  }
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
    const auto run_task = [&](auto task) { run(Arguments<decltype(task)>(call), call, team); };
    require(tasks::with_task(call.task, run_task), "unknown task");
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

// A call on the host's memory, with up to this many threads.
JAXPROX_EXPORT int jaxprox_perform(Call* call, int num_threads) {
  return static_cast<int>(perform(*call, Workers::as_pool(num_threads)));
}

// Gives the three lists of a task, each with commas between its names, if there is such a task.
JAXPROX_EXPORT void jaxprox_names(const char* name, const char** settings, const char** inputs,
                                  const char** outputs) {
  tasks::with_task(name, [&](auto task) {
    using Task = decltype(task);
    *settings = Task::kSettings, *inputs = Task::kInputs, *outputs = Task::kOutputs;
  });
}

JAXPROX_EXPORT void jaxprox_ask_about_interrupts(Interrupts::Question is_fatal) {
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
