#pragma once

#include "base/files/file_range.h"
#include "btrfs/inode.h"

namespace snapferry {

// Reads files of one subvolume by their inodes, and keeps the last one open.
class FileReader {
 public:
  // `root` must be the subvolume's root.
  explicit FileReader(int root) : root_(root) {}

  // Valid until another file is asked for.
  int open(FileId file);

 private:
  int root_;
  uint64_t tree_ = 0;
  uint64_t inode_ = 0;
  Fd fd_;
};

// Asks for a range to be read into the page cache, and does not wait for it.
void fetchRange(int file, FileRange range);
// Takes it out of the page cache again.
void forgetRange(int file, FileRange range);

// Reads the compressed extent at `offset` as it is stored. It must have exactly that size.
void readEncoded(int file, uint64_t offset, char* into, size_t size);

}  // namespace snapferry
