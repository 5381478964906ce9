#pragma once

#include <atomic>

#include "image/tree/walk.h"

namespace snapferry::image {

struct Geometry {
  uint64_t blockSize = 0;
  // The room for xattrs inside an inode.
  uint64_t inodeXattrBytes = 0;
  // Files are mapped by indirect blocks, as in ext2 and ext3.
  bool indirect = false;
};

struct Usage {
  // With directories, extent trees, xattr blocks and long symlinks.
  uint64_t blocks = 0;
  uint64_t inodes = 0;
  uint64_t dataBytes = 0;
  // Files so small that btrfs keeps them in its metadata.
  uint64_t tinyFiles = 0;
  uint64_t tinyBytes = 0;
};

// What a copy of the tree takes on ext4. A file with several names counts once.
Usage measure(const Tree& tree, const Geometry& geometry, const Cancel& cancel, std::atomic<uint64_t>& progress);

}  // namespace snapferry::image
