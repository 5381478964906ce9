#pragma once

#include <optional>
#include <string>

#include "receiver/files/directory_cache.h"
#include "receiver/files/file_workers.h"
#include "receiver/relatives.h"
#include "stream/inode_tracker.h"

namespace snapferry {

// Applies the commands of one subvolume under `root`. Names are handled here, in stream order, by one thread.
class Applier {
 public:
  Applier(int root, const Uuid& uuid, Relatives& relatives, const WriteOptions& options, XattrSkips& skips,
          Threading threading);

  // A failure may belong to an earlier command unless the threading is immediate.
  void apply(const Command& command, const Block& block);
  // Returns once everything so far has taken effect.
  void settle();
  // After `settle`: writes the data out without a commit. Returns false if that is left to a flush.
  bool writeBack() { return context_.writeback.finish(); }

 private:
  struct Creation {
    Bytes raw;
    Block block;
  };

  bool createUnderFinalName(const Command& creation, const Command& next);
  void createPending();
  void create(const Command& command, Bytes path);
  void createFile(const Entry& entry, Bytes path);
  void rename(const Command& command);
  void link(const Command& command);
  void remove(const Command& command);
  void changeContent(const Command& command, const Block& block);
  void changeMetadata(const Command& command, const Block& block);
  void changeDirectory(Directory& directory, const Command& command);
  void selectFile(const Entry& entry, Bytes path);
  std::shared_ptr<Fd> openCloneSource(const Command& command);
  Entry locateForChange(Bytes path);
  bool isCurrentFile(Bytes path) const { return workers_.current() != nullptr && currentPath_ == path; }

  const Uuid uuid_;
  Relatives& relatives_;
  WriteContext context_;
  std::optional<InodeTracker> originals_;
  DirectoryCache directories_;
  FileWorkers workers_;
  std::optional<std::string> currentPath_;  // unset once a rename or removal may have changed its meaning
  std::optional<Creation> pending_;
  mode_t likelyFileMode_ = 0644;
  mode_t likelyDirectoryMode_ = 0755;
};

}  // namespace snapferry
