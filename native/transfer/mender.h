#pragma once

#include <map>
#include <string>

#include "receiver/files/xattr_skips.h"
#include "stream/sink.h"

namespace snapferry {

struct Repairs {
  // The xattrs of the parent's root that new inodes would inherit.
  std::map<std::string, std::string> rootXattrs;
  // Modes by final path, for at least the set-id files that change owner.
  std::map<std::string, uint32_t> setIdFiles;
  FileTime rootModified{};
  // Only the parent could be looked at. The set-id files then go by its paths, and the root's time is unknown.
  bool isOfParent = false;
  // The target's, if known, and the xattrs to leave out if they are too large for it.
  uint32_t nodeSize = 0;
  std::vector<std::string> skippableXattrs;
};

// Rewrites a stream into an equivalent one that `btrfs receive` applies correctly. Left alone, it silently
// writes into the wrong file after a rename, loses set-id bits on chown, lets new inodes inherit from the root,
// and leaves the root with the time of the receive.
class Mender final : public Sink {
 public:
  Mender(Sink& next, Repairs repairs) : next_(next), repairs_(std::move(repairs)), skips_(repairs_.skippableXattrs) {}

  void consume(const Block& block) override;
  void finish() override { next_.finish(); }
  void abort(const Error& cause) override { next_.abort(cause); }

  const XattrSkips& skips() const { return skips_; }

 private:
  // What to send in the command's place, if anything else.
  std::optional<std::string> mend(const Command& command);
  std::string begin(const Command& command) const;
  std::string end(const Command& command) const;
  std::optional<std::string> skipLargeXattr(const Command& command);
  std::optional<std::string> deferRootXattr(const Command& command);
  void followName(const Command& command);
  std::optional<std::string> keepSetId(const Command& command) const;
  std::optional<std::string> respell(const Command& command);

  Sink& next_;
  Repairs repairs_;
  XattrSkips skips_;
  std::string writtenPath_;
  bool namesChanged_ = false;
  bool dotted_ = false;
  bool ownersChanged_ = false;
};

}  // namespace snapferry
