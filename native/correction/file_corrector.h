#pragma once

#include "btrfs/file_map.h"
#include "btrfs/snapshots/send_options.h"
#include "correction/range_locator.h"
#include "stream/inode_tracker.h"

namespace snapferry {

// Checks the kernel's commands for each regular file against the trees, where they would leave a receiver with
// another file than the snapshot has, or with a needlessly large one:
// - A compressed inline extent does not say that zeros follow it. It is sent decoded, with them.
// - Preallocated ranges come as zeros, and some kernels miss a hole at the end of a tree leaf. So nothing that the
//   kernel says about a changed file's blank ranges is passed on, and those that had data before are cleared.
// - An extent can reach past the end of the parent's file. The kernel counts all of it as sent, although a copy has
//   nothing there. So whatever data the stream passes over beyond that end is added.
// - A clone from a range that the receiver's parent has lost would spread the damage. Its data is sent.
// It decides the same with and without file data, which keeps estimates exact.
class FileCorrector {
 public:
  // The snapshot and its parent differ only in tree blocks from `firstGeneration` on.
  FileCorrector(const SendOptions& send, uint64_t firstGeneration);

  // Adds to `out` what must precede the command. Returns whether the command itself stays.
  bool review(const Command& command, Pieces& out);

 private:
  // A regular file that the parent has too.
  struct ChangedFile {
    uint64_t inode;
    uint64_t finalSize;
    uint64_t size;           // at the receiver, so far
    uint64_t knownUpTo;      // the parent's size, and then the end of what was sent beyond it
    uint64_t inheritedUpTo;  // the parent's size, unless the file was cut shorter
    FileRanges blanks;

    void resize(uint64_t newSize) {
      size = newSize;
      inheritedUpTo = std::min(inheritedUpTo, newSize);
    }
  };

  void select(Bytes path);
  void beginFile(uint64_t inode);
  bool keepsContent(ChangedFile& file, const Command& command, Pieces& out);
  void addPassedOver(ChangedFile& file, uint64_t upTo, Pieces& out) const;
  void endFile(ChangedFile file, Pieces& out) const;
  bool clonesDamage(const Command& clone) const;
  // What takes the place of a command that would leave the wrong data.
  std::optional<Fill> plainWritesFor(const Command& command) const;

  const SendOptions& send_;
  const uint64_t firstGeneration_;
  const uint64_t sectorSize_;
  const FileMap snapshot_;
  const FileMap parent_;
  RangeLocator locator_;
  InodeTracker tracker_;
  std::string path_;
  bool pathMayHaveMoved_ = true;
  std::optional<TrackedInode> inode_;
  uint64_t lastBegun_ = 0;
  std::optional<ChangedFile> changed_;
};

}  // namespace snapferry
