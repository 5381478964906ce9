#pragma once

#include <chrono>
#include <optional>
#include <string>

#include "base/fd.h"
#include "stream/position.h"

namespace snapferry {

struct CheckpointPolicy {
  // Tells a series' checkpoints from those of others in the same directory. Hex digits.
  std::string series;
  // A checkpoint is taken when either has passed since the last.
  uint64_t bytes;
  std::chrono::seconds interval;
};

// A checkpoint is a read-only snapshot of a half-built subvolume. Its name holds all there is to know about it,
// so the one atomic step of taking it leaves nothing to fall out of step in a crash:
//   checkpoint-v1_<series>_<uuid>_<parent uuid>_<offset>_<digest>
struct CheckpointName {
  std::string series;
  std::string uuid;
  std::string parentUuid;  // the null UUID for a full stream
  StreamPosition position;

  static std::optional<CheckpointName> parse(Bytes name);
  std::string text() const;
};

// The checkpoints of one subvolume's stream.
class Checkpoints {
 public:
  Checkpoints(int directory, const Uuid& uuid, const Uuid& parent, CheckpointPolicy policy);

  // Opens the checkpoint `name`, and moves `position` to it.
  Fd open(const std::string& name, StreamPosition& position);
  void startAt(const StreamPosition& position);

  bool isBehind(const StreamPosition& position) const { return position.offset > last_.position.offset; }
  bool isDue(const StreamPosition& position) const;
  // A snapshot outside its source's `qgroup` would make the kernel stop counting.
  void save(int root, const StreamPosition& position, uint64_t qgroup);
  // Most streams never have one, and the directory can hold thousands of records.
  void removeAll() const {
    if (isUsed_) removeExcept({});
  }

 private:
  void removeExcept(Bytes kept) const;

  int directory_;
  CheckpointPolicy policy_;
  CheckpointName last_;
  bool isUsed_ = false;
  std::chrono::steady_clock::time_point lastTime_;
};

}  // namespace snapferry
