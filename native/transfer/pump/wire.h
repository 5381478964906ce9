#pragma once

#include <chrono>
#include <optional>
#include <string>

#include "transfer/pump/channels.h"
#include "transfer/pump/compression.h"

namespace snapferry {

// The framing between two snapferry processes: a u8 type, a u32 length and a payload. Messages and stream data
// share the connection. Every reader takes whole frames only, so one can follow another on a descriptor.
enum class Frame : char {
  kMessage = 'M',
  kData = 'D',
  kZstdData = 'Z',
  kKeepAlive = 'K',
  kWiden = 'W',  // from here on, the channel with this u32 id takes its turn too
  kEnd = 'E',
  kAbort = 'A',  // the sender failed; the payload says why
};

void writeFrame(Output& output, Frame type, Bytes payload);

// The next message, or nothing at a clean end. Frames left over from an abandoned stream are dropped.
std::optional<std::string> readMessage(int fd, size_t limit, const Cancel& cancel, int timeoutMs);

class WireSink final : public Sink {
 public:
  // Stops as soon as something can be read from `replies`: the other side speaks early only to refuse.
  WireSink(Output& output, Channels channels, int replies, bool compress, const Cancel& cancel);

  void consume(const Block& block) override;
  void finish() override;
  void abort(const Error& cause) override;

 private:
  void write(Frame type, Bytes payload);
  void throwIfStopped() const;

  Output& output_;
  Channels channels_;
  int replies_;
  const Cancel& cancel_;
  std::optional<PieceCompressor> compressor_;
  std::chrono::steady_clock::time_point lastKeepAlive_;
};

class WireInput final : public Input {
 public:
  WireInput(Channels channels, const Cancel& cancel, int timeoutMs);

  size_t read(char* into, size_t capacity) override;
  uint64_t wireBytes() const { return wireBytes_; }

 private:
  Channels channels_;
  const Cancel& cancel_;
  int timeoutMs_;
  std::optional<ZstdDecoder> decoder_;
  std::string payload_;
  std::string decoded_;
  Bytes unread_;
  bool ended_ = false;
  uint64_t wireBytes_ = 0;
};

}  // namespace snapferry
