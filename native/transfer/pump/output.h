#pragma once

#include "base/files/io.h"
#include "stream/describe.h"
#include "stream/sink.h"
#include "transfer/pump/rate_limit.h"

namespace snapferry {

// A descriptor written in sequence, with a rate limit, a stall limit and a count.
class Output {
 public:
  Output(int fd, const Cancel& cancel, uint64_t bytesPerSecond = 0, int timeoutMs = -1);

  void write(Bytes bytes);
  // Later writes go there, under the same limits.
  void redirect(int fd) { fd_ = fd; }
  void liftStallLimit() { timeoutMs_ = -1; }
  uint64_t written() const { return written_; }

 private:
  int fd_;
  const Cancel& cancel_;
  RateLimit limit_;
  int timeoutMs_;
  uint64_t written_ = 0;
};

// Writes the stream as it is. Leaving out the header or END joins several subvolumes into one stream.
class StreamSink final : public Sink {
 public:
  explicit StreamSink(Output& output, bool omitHeader = false, bool omitEnd = false)
      : output_(output), omitHeader_(omitHeader), omitEnd_(omitEnd) {}
  void consume(const Block& block) override;

 private:
  Output& output_;
  bool omitHeader_;
  bool omitEnd_;
};

// Writes one line for each command.
class DumpSink final : public Sink {
 public:
  explicit DumpSink(Output& output) : output_(output) {}
  void consume(const Block& block) override;

 private:
  Output& output_;
  CommandDescriber describer_;
};

}  // namespace snapferry
