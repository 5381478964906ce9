#pragma once

#include "btrfs/file_map.h"
#include "btrfs/snapshots/send_options.h"
#include "correction/piece.h"

namespace snapferry {

// Makes commands that write anew what the receiver's copy of the parent has lost. They come before all others.
void rewriteDamagedRanges(const SendOptions& send, Pieces& out);

// A copy that came from an uncorrected stream can be wrong in the ways that file_corrector.h lists, and an incremental
// would hand that on. This reads the parent's whole tree, and makes commands that put each doubtful place right.
// They use the parent's paths, and so come before all others.
class ParentHealer {
 public:
  explicit ParentHealer(const SendOptions& send);

  // Does a short part of the work. Returns false once all is done.
  bool step(Pieces& out);

 private:
  struct File {
    uint64_t inode = 0;
    InodeItem item;
    bool outgrewInline = false;
    FileRanges data;
  };

  void heal(const File& file, Pieces& out) const;

  const SendOptions& send_;
  const uint64_t sectorSize_;
  const FileMap map_;
  InodeScan scan_;
};

}  // namespace snapferry
