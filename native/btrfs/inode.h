#pragma once

#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "base/fd.h"
#include "btrfs/tree_search.h"

namespace snapferry {

struct InodeItem {
  uint64_t generation = 0;  // creation; tells apart two files that had one number
  uint64_t transid = 0;     // last change
  uint64_t size = 0;
  uint64_t allocatedBytes = 0;
  uint64_t flags = 0;
  uint64_t device = 0;
  uint32_t links = 0;
  uint32_t mode = 0;
  uint32_t owner = 0;
  uint32_t group = 0;
  Timestamp accessed;
  Timestamp changed;  // ctime
  Timestamp modified;

  static InodeItem parse(const TreeItem& item);
};

enum class Compression : uint8_t { kNone, kZlib, kLzo, kZstd };

struct FileExtent {
  uint64_t generation = 0;  // when its data was written
  uint64_t start = 0;       // in the file
  uint64_t length = 0;
  uint64_t storedBytes = 0;    // of the whole extent, on disk or inline
  uint64_t address = 0;        // 0 for a hole or inline data
  uint64_t decodedBytes = 0;   // of the whole extent
  uint64_t decodedOffset = 0;  // where the part in use starts in those
  bool isInline = false;
  bool isPreallocated = false;
  Compression compression = Compression::kNone;

  bool isCompressed() const { return compression != Compression::kNone; }
  bool hasData() const { return isInline || (address != 0 && !isPreallocated); }
  // Where that byte of the file lies in the filesystem.
  uint64_t addressOf(uint64_t offset) const { return address + (isCompressed() ? 0 : decodedOffset + offset - start); }
  static FileExtent parse(const TreeItem& item);
};

// What it takes to open a file of a known subvolume.
struct FileId {
  uint64_t inode = 0;
  uint64_t generation = 0;
};

// A `tree` of 0 is the subvolume that `fd` is in.
std::optional<InodeItem> readInode(int fd, uint64_t tree, uint64_t inode);

// Opens a regular file or directory of any subvolume for reading, by file handle. Invalid on failure.
Fd openInode(int fd, uint64_t tree, uint64_t inode, uint64_t generation, int flags = 0);

// Opens a regular file of `fd`'s subvolume for reading. `fd` must be its root.
Fd openFile(int fd, uint64_t inode);
// The same for a caller who knows more.
Fd openFile(int fd, uint64_t tree, FileId file, int flags = 0);

// A directory's path from its subvolume's root with a final slash, or nothing at all for the root.
std::string directoryPrefix(int fd, uint64_t tree, uint64_t directory);

struct InodeName {
  uint64_t directory;
  std::string name;

  // From the root of `fd`'s subvolume.
  std::string path(int fd) const { return directoryPrefix(fd, 0, directory) + name; }
  bool operator<(const InodeName& other) const {
    return std::tie(directory, name) < std::tie(other.directory, other.name);
  }
};

// The hard links of an inode in `fd`'s subvolume, sorted. The root has none.
std::vector<InodeName> inodeNames(int fd, uint64_t inode);

// Every name of an inode in `fd`'s subvolume, from its root.
std::vector<std::string> inodePaths(int fd, uint64_t inode);

// Both compare the tree items of one inode in two subvolumes.
bool haveSameExtents(int one, int other, uint64_t inode);
bool haveSameNamesAndXattrs(int one, int other, uint64_t inode);

// Goes through the items of a subvolume's inodes a few thousand at a time, so that its caller can show signs of life.
class InodeScan {
 public:
  // Skips tree blocks written before `generation`.
  InodeScan(int fd, uint64_t generation) : fd_(fd), rest_(TreeRange::ofFiles(generation)) {}

  // Stops only between two inodes. Returns whether there are more.
  bool step(const std::function<void(const TreeItem&)>& visit);

 private:
  int fd_;
  TreeRange rest_;
};

// Visits the inodes of a subvolume that changed after `generation`, at a cost in proportion to them.
void forEachInodeChangedAfter(int fd, uint64_t tree, uint64_t generation,
                              const std::function<bool(uint64_t inode, const InodeItem&)>& visit);

}  // namespace snapferry
