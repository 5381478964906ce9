#pragma once

#include <atomic>
#include <optional>
#include <string>
#include <vector>

#include "receiver/receiver.h"
#include "salvage/salvager.h"
#include "salvage/tree_send.h"
#include "transfer/mender.h"
#include "transfer/pump/channels.h"
#include "transfer/send/sender.h"

namespace snapferry {

// A descriptor that a stream comes from or goes to.
struct Link {
  int fd = -1;
  // Frames as in wire.h, not a plain stream.
  bool framed = false;
  int timeoutMs = -1;
  // zstd. A framed link's reader needs no telling.
  bool compress = false;
  // For a framed link.
  Widening widening = {};
};

struct SourceSpec {
  // The kernel's send, a stream made from files, or else a link.
  std::optional<SendOptions> send;
  std::optional<TreeOptions> files;
  Link link;
  // Go on past what is damaged in a link's stream.
  bool resync = false;
  bool stopAtEnd = false;
  // The stream ends with expectations: a send adds them, and a link brings them.
  bool verify = false;
  uint64_t bytesPerSecond = 0;
  // Past this much, the transfer is interrupted as if it had been cancelled.
  uint64_t mostBytes = UINT64_MAX;
  // Leave out what precedes this checkpoint.
  std::optional<StreamPosition> resume;
};

struct SinkSpec {
  // A receiver, a salvager, or else a link.
  std::optional<ReceiverOptions> receive;
  std::optional<SalvageOptions> salvage;
  Link link;
  uint64_t bytesPerSecond = 0;
  bool dump = false;
  bool omitHeader = false;
  bool omitEnd = false;
  // Mend the stream for btrfs receive.
  std::optional<Repairs> repairs;
  // For a framed link.
  int replies = -1;
};

struct SinkResult {
  std::optional<Error> failure;
  uint64_t writtenBytes = 0;
  std::vector<std::string> published;
  uint64_t skippedXattrCount = 0;
  std::vector<XattrSkips::Skip> skippedXattrs;
  std::vector<Gap> gaps;
};

struct TransferResult {
  std::optional<Error> sourceFailure;
  uint64_t readBytes = 0;    // taken from the source, as it framed and compressed them
  uint64_t passedBytes = 0;  // of stream given to the sinks, without expectations
  uint64_t headBytes = 0;    // the header and first command, which a resumed stream repeats
  std::vector<SinkResult> sinks;
};

// Moves one source's stream to every sink. `passed` counts along for a progress display.
TransferResult transfer(const SourceSpec& source, const std::vector<SinkSpec>& sinks, const Cancel& cancel,
                        std::atomic<uint64_t>& passed);

}  // namespace snapferry
