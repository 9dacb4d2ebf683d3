// The engine's handler for XLA's foreign function interface. No other file knows of XLA.
#include <new>
#include <string>
#include <string_view>
#include <vector>

#include "call.h"
#include "xla/ffi/api/ffi.h"

namespace jaxprox {
namespace {

namespace ffi = xla::ffi;

Pool borrowed(ffi::ThreadPool& threads) {
  return {threads.num_threads(),
          [&threads](std::function<void()> task) { threads.Schedule(std::move(task)); }};
}

ffi::Error error_of(Outcome outcome, const Call& call) {
  switch (outcome) {
    case Outcome::kDone:
      return ffi::Error::Success();
    case Outcome::kOutOfMemory:
      return {ffi::ErrorCode::kResourceExhausted, "jaxprox's native engine ran out of memory"};
    case Outcome::kInterrupted:
      return {ffi::ErrorCode::kCancelled, "the solve was interrupted"};
    default:
      return ffi::Error::InvalidArgument(std::string("jaxprox's native engine: ") +
                                         call.message.data());
  }
}

// A batch of solves on XLA's own buffers.
ffi::Error solve(ffi::ThreadPool threads, ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
                 std::string_view task, std::string_view loss,
                 ffi::Span<const std::int64_t> settings) try {
  std::vector<Buffer> buffers;
  const auto add = [&](const ffi::AnyBuffer& buffer) {
    buffers.push_back({buffer.untyped_data(), static_cast<std::int64_t>(buffer.size_bytes())});
  };
  for (std::size_t i = 0; i < inputs.size(); ++i) add(inputs.get<ffi::AnyBuffer>(i).value());
  for (std::size_t i = 0; i < outputs.size(); ++i) add(*outputs.get<ffi::AnyBuffer>(i).value());
  const std::string task_name(task), loss_name(loss);
  Call call{};
  call.task = task_name.c_str(), call.loss = loss_name.c_str(), call.heeds_interrupts = 1;
  call.settings = settings.begin(), call.num_settings = static_cast<std::int64_t>(settings.size());
  call.buffers = buffers.data(), call.num_buffers = static_cast<std::int64_t>(buffers.size());
  return error_of(perform(call, borrowed(threads)), call);
} catch (const std::bad_alloc&) {
  return {ffi::ErrorCode::kResourceExhausted, ""};
}

}  // namespace
}  // namespace jaxprox

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxprox_solve, jaxprox::solve,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("task")
                                  .Attr<std::string_view>("loss")
                                  .Attr<xla::ffi::Span<const std::int64_t>>("settings"));

#pragma GCC visibility pop

// The version of the interface that the handler was compiled for.
JAXPROX_EXPORT int jaxprox_ffi_major() { return XLA_FFI_API_MAJOR; }
JAXPROX_EXPORT int jaxprox_ffi_minor() { return XLA_FFI_API_MINOR; }
