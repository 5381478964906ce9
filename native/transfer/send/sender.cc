#include "transfer/send/sender.h"

#include <poll.h>
#include <sys/ioctl.h>

#include <csignal>

#include "base/files/io.h"
#include "btrfs/abi.h"
#include "btrfs/subvolume.h"

namespace snapferry {
namespace {

constexpr size_t kShortRead = 256 * kKiB;
constexpr uint64_t kTinyStream = 16 * kKiB;
constexpr std::chrono::microseconds kPause{300};

void send(const SendOptions& options, int output) {
  // A signal handled on this thread would abort the ioctl's write.
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, nullptr);
  std::vector<uint64_t> cloneIds;
  cloneIds.reserve(options.cloneSources.size() + 1);
  for (const int source : options.cloneSources) cloneIds.push_back(subvolumeId(source));
  abi::SendArgs args;
  std::memset(&args, 0, sizeof args);
  if (options.parent >= 0) {
    args.parentRoot = subvolumeId(options.parent);
    cloneIds.push_back(args.parentRoot);
  }
  args.sendFd = output;
  args.cloneSources = cloneIds.data();
  args.cloneSourceCount = cloneIds.size();
  // Kernels that know only version 1 reject the flag.
  if (options.version > 1) {
    args.flags |= abi::kSendVersion;
    args.version = options.version;
  }
  if (options.compressed) args.flags |= abi::kSendCompressed;
  if (options.noData) args.flags |= BTRFS_SEND_FLAG_NO_FILE_DATA;
  if (::ioctl(options.snapshot, BTRFS_IOC_SEND, &args) < 0) {
    throw systemError(errno, "send the snapshot", {}, codes::kSendFailed);
  }
}

}  // namespace

PipeInput::PipeInput(int fd, const Cancel& cancel, int timeoutMs) : fd_(fd), cancel_(cancel), timeoutMs_(timeoutMs) {
  enlargePipe(fd);
  // A small pipe would fill during the pause and hold the writer up.
  batches_ = ::fcntl(fd, F_GETPIPE_SZ) >= static_cast<int>(kMiB);
}

size_t PipeInput::read(char* into, size_t capacity) {
  if (wasShort_) std::this_thread::sleep_for(kPause);
  const size_t count = readSome(fd_, into, capacity, cancel_, timeoutMs_);
  readBytes_ += count;
  // A tiny stream is over before a pause would be.
  wasShort_ = batches_ && readBytes_ > kTinyStream && count < std::min(capacity, kShortRead);
  return count;
}

Sender::Sender(const SendOptions& options, const Cancel& cancel)
    : pipe_(makePipe()), input_(pipe_.readEnd.get(), cancel), thread_([this, options] {
        failure_ = attempt([&] { send(options, pipe_.writeEnd.get()); });
        pipe_.writeEnd.reset();
      }) {}

Sender::~Sender() {
  // The kernel gives up at its next write.
  pipe_.readEnd.reset();
  if (thread_.joinable()) thread_.join();
}

size_t Sender::read(char* into, size_t capacity) {
  const size_t count = input_.read(into, capacity);
  if (count > 0) return count;
  if (thread_.joinable()) thread_.join();
  if (failure_) throw Error(*failure_);
  return 0;
}

SendHold::SendHold() : pipe_(makePipe()) {}

// Delegating makes the destructor run if this throws.
SendHold::SendHold(const SendOptions& options, const Cancel& cancel) : SendHold() {
  // A pipe of one packet takes the stream's header and nothing more.
  check(::fcntl(pipe_.writeEnd.get(), F_SETPIPE_SZ, 1), "shrink a pipe");
  check(::fcntl(pipe_.writeEnd.get(), F_SETFL, O_DIRECT), "make a pipe keep packets");
  thread_ = std::thread([this, snapshot = options.snapshot, parent = options.parent] {
    failure_ = attempt([&] { send({snapshot, parent, {}, 1, false, true}, pipe_.writeEnd.get()); });
    pipe_.writeEnd.reset();
  });
  cancel.waitFor(pipe_.readEnd.get(), POLLIN);
  int waiting = 0;
  check(::ioctl(pipe_.readEnd.get(), FIONREAD, &waiting), "look into a pipe");
  if (waiting > 0) return;
  thread_.join();
  throw failure_.value_or(systemError(EPIPE, "hold the snapshot"));
}

SendHold::~SendHold() {
  pipe_.readEnd.reset();
  if (thread_.joinable()) thread_.join();
}

}  // namespace snapferry
