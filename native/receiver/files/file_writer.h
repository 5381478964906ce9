#pragma once

#include <sys/uio.h>

#include <vector>

#include "receiver/files/inode_editor.h"
#include "receiver/files/writeback.h"

namespace snapferry {

struct WriteOptions {
  // Decode compressed extents even where the target could take them as they are.
  bool forceDecompress = false;
  // The snapshot being sent and its parent, if they are on this machine. In an incremental, preallocated ranges
  // come as zeros, and with older kernels holes do too; a look at the original tells them from real zeros.
  int original = -1;
  int originalParent = -1;
};

// What the files of one subvolume share.
struct WriteContext {
  const WriteOptions& options;
  XattrSkips& skips;
  Writeback writeback;
};

// Applies commands to one open regular file. Only one thread uses it at a time.
class FileWriter {
 public:
  FileWriter(Fd fd, const Stat& status, bool isNew, Bytes path, WriteContext& context);

  InodeEditor& editor() { return editor_; }
  ino_t inode() const { return inode_; }
  void setOriginalInode(uint64_t inode) { originalInode_ = inode; }

  // `cloneSource` is the open source file of a CLONE. Adjacent WRITEs are merged, so their memory must stay
  // valid until `flushWrites`.
  void apply(const Command& command, int cloneSource);
  void flushWrites();
  // Call after the last command. The file stays usable.
  void finish();

 private:
  void write(uint64_t offset, Bytes data);
  void writeEncoded(const Command& command);
  void clone(const Command& command, int source);
  void allocate(const Command& command);
  void resize(uint64_t size);
  void copyRange(int source, uint64_t from, uint64_t to, uint64_t length);
  void makeHole(uint64_t offset, uint64_t length);
  bool isHoleInOriginal(uint64_t offset, uint64_t length);
  void punch(uint64_t offset, uint64_t length);
  void prepareGrowth(uint64_t gapEnd, uint64_t newSize);
  void dropOldTail();
  void startWriteback(uint64_t written);

  Fd fd_;
  const ino_t inode_;
  std::string path_;
  WriteContext& context_;
  InodeEditor editor_;
  std::vector<iovec> pending_;
  uint64_t pendingStart_ = 0;
  uint64_t pendingEnd_ = 0;
  uint64_t dirtyBytes_ = 0;
  bool contentChanged_ = false;
  uint64_t size_;  // with the pending writes
  const uint64_t oldSize_;
  const uint64_t blockSize_;
  uint64_t punchedStart_ = 0;
  uint64_t punchedEnd_ = 0;
  uint64_t originalInode_ = 0;
  std::optional<Fd> original_;
};

}  // namespace snapferry
