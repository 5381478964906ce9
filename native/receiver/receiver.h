#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "receiver/applier.h"
#include "receiver/checkpoints.h"
#include "receiver/staging.h"
#include "stream/sink.h"
#include "verify/read_back.h"

namespace snapferry {

struct ReceiverOptions {
  int destination = -1;
  // A private directory on the same mount.
  int staging = -1;
  // If set, the input must hold exactly one subvolume, which gets this name and not the stream's.
  std::string name;
  // If set, the subvolume must have this UUID.
  std::string uuid;
  RelativeScope relatives;
  WriteOptions writing;
  std::vector<std::string> skippableXattrs;
  uint64_t qgroup = 0;
  // Stop at this many failed commands; 0 never stops. A subvolume with any is never marked received.
  uint64_t maxErrors = 1;
  std::optional<unsigned> threads;
  std::optional<CheckpointPolicy> checkpoints;
  // The checkpoint to go on from. The input then holds the first command and what follows the checkpoint.
  std::string resumeFrom;
  // Publish only what meets the expectations at the end of its stream.
  bool verify = false;
  // `name` is a damaged copy of the same subvolume. It goes once the new one has taken its place.
  bool replace = false;
  // The next stream of the series will build on this one. Needs `checkpoints`, which name the series.
  bool moreFollow = false;
  // Print a line as each subvolume begins, as btrfs receive does.
  bool announce = false;
};

// Builds each subvolume of its input out of sight, and publishes it when it is whole.
class Receiver final : public Sink {
 public:
  Receiver(ReceiverOptions options, const Cancel& cancel);

  void consume(const Block& block) override;
  void finish() override;
  void abort(const Error& cause) override;

  const std::vector<std::string>& published() const { return published_; }
  const XattrSkips& skips() const { return skips_; }

 private:
  void handle(const Command& command, const Block& block);
  void begin(const Command& command);
  void announce(bool incremental) const;
  ReadBack& readBack();
  void end();
  void publish(bool isWritten);
  void tolerate(const std::function<void()>& work);
  void saveCheckpoint();
  void discard();

  const ReceiverOptions options_;
  const Cancel& cancel_;
  Relatives relatives_;
  XattrSkips skips_;
  std::vector<std::string> published_;
  std::vector<std::string> errors_;
  uint64_t errorCount_ = 0;
  std::unique_ptr<StagedSubvolume> spare_;

  // The subvolume in progress.
  std::string name_;
  Uuid uuid_;
  uint64_t ctransid_ = 0;
  uint64_t qgroup_ = 0;
  uint64_t errorsBefore_ = 0;
  StreamPosition position_;
  std::optional<Checkpoints> checkpoints_;
  std::unique_ptr<StagedSubvolume> staged_;
  std::unique_ptr<Applier> applier_;
  std::unique_ptr<ReadBack> readBack_;
};

}  // namespace snapferry
