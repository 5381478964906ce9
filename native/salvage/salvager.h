#pragma once

#include <map>
#include <set>

#include "receiver/applier.h"
#include "receiver/staging.h"
#include "stream/sink.h"

namespace snapferry {

// A range of a file whose data is lost. With an empty range, it is not known what the path lacks.
struct Gap {
  std::string path;
  FileRange range;
};

// In a stream a gap is an UPDATE_EXTENT, which every other receiver refuses.
std::string gapCommand(Bytes path, FileRange range, uint32_t version);

struct SalvageOptions {
  // A private directory, and the name that the result gets in it.
  int directory = -1;
  std::string name;
  // What an incremental stream builds on, whatever its UUID, and the gaps that this has.
  int base = -1;
  std::vector<Gap> baseGaps;
  std::vector<std::string> skippableXattrs;
};

// Applies as much of one stream as it can, and notes the rest. The result is read-only and has an identity of its own,
// so that nothing can take it for the backup.
class Salvager final : public Sink {
 public:
  explicit Salvager(SalvageOptions options);

  void consume(const Block& block) override;
  void finish() override;
  void abort(const Error& cause) override;

  // After `finish`. A file with several names has its ranges under the first.
  const std::vector<Gap>& gaps() const { return gaps_; }
  const XattrSkips& skips() const { return skips_; }
  bool isPublished() const { return isPublished_; }

 private:
  void begin(const Command& command);
  void tolerate(Bytes path, const std::function<void()>& work);
  void noteGap(Bytes path, FileRange range);

  const SalvageOptions options_;
  Relatives relatives_;
  XattrSkips skips_;
  std::unique_ptr<StagedSubvolume> staged_;
  std::unique_ptr<Applier> applier_;
  // By inode, since a later command can rename a file.
  std::map<uint64_t, std::vector<FileRange>> lost_;
  std::set<std::string> missing_;
  std::vector<Gap> gaps_;
  bool isPublished_ = false;
};

}  // namespace snapferry
