// The ways into the engine. It is compiled once for each instruction set.
#include <cstdio>
#include <new>
#include <optional>
#include <string_view>

#include "call.h"
#include "entry/batch.h"
#include "entry/denoise.h"
#include "entry/ingest.h"
#include "entry/interrupts.h"
#include "support/workers.h"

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

// A call on the host's memory, with up to this many threads.
JAXPROX_EXPORT int jaxprox_perform(Call* call, int num_threads) {
  return static_cast<int>(perform(*call, Workers::as_pool(num_threads)));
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
