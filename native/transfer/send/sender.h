#pragma once

#include <thread>
#include <vector>

#include "base/cancel.h"
#include "base/error.h"
#include "btrfs/snapshots/send_options.h"
#include "stream/reader.h"

namespace snapferry {

// Reads a descriptor that may be a pipe from a kernel send. The kernel writes each command on its own;
// a reader that wakes for every one costs more than the send itself, so this one pauses after a short read.
class PipeInput final : public Input {
 public:
  PipeInput(int fd, const Cancel& cancel, int timeoutMs = -1);
  size_t read(char* into, size_t capacity) override;

 private:
  int fd_;
  const Cancel& cancel_;
  int timeoutMs_;
  bool batches_;
  uint64_t readBytes_ = 0;
  bool wasShort_ = false;
};

// The kernel's send, which runs on a thread of its own from construction until it ends or this is destroyed.
class Sender final : public Input {
 public:
  Sender(const SendOptions& options, const Cancel& cancel);
  Sender(const Sender&) = delete;
  Sender& operator=(const Sender&) = delete;
  ~Sender() override;

  size_t read(char* into, size_t capacity) override;

 private:
  Pipe pipe_;
  PipeInput input_;
  std::optional<Error> failure_;
  std::thread thread_;
};

// While a send runs, the kernel lets nobody delete its snapshot or parent, make them writable or deduplicate into them.
// This is a send that is stuck after its header.
class SendHold {
 public:
  // Returns once they are held. By then the kernel has also flushed what was still unwritten, as it is in a copy that
  // btrfs receive just made.
  SendHold(const SendOptions& options, const Cancel& cancel);
  SendHold(const SendHold&) = delete;
  SendHold& operator=(const SendHold&) = delete;
  ~SendHold();

 private:
  SendHold();

  Pipe pipe_;
  std::optional<Error> failure_;
  std::thread thread_;
};

}  // namespace snapferry
