#pragma once

#include <vector>

#include "base/bytes.h"
#include "base/fd.h"

namespace snapferry {

// Untrusted relative paths. They are walked one component at a time with O_NOFOLLOW, which needs no openat2
// and so is equally safe on every kernel.

// Splits into `parts`, dropping "." and empty ones. Throws on an absolute path, "..", or a NUL.
void splitPath(Bytes path, std::vector<Bytes>& parts);

// Opens the directory `name`, one step of `path`. Throws if it is a symlink.
Fd openStep(int parent, Bytes name, Bytes path);

// Opens `name` only if it is a regular file: opening a device node would reach outside.
Fd openRegular(int parent, const std::string& name, int access, Bytes path);

// Does not follow a symlink.
Stat statAt(int parent, const std::string& name, Bytes path);

Fd openFileBeneath(int root, Bytes path, int access = O_RDONLY);
Fd openDirectoryBeneath(int root, Bytes path);
// Does not follow a final symlink.
Stat statBeneath(int root, Bytes path);

// Keeps the last path's directory open, since the next one is often its neighbour.
class FolderCache {
 public:
  explicit FolderCache(int root) : root_(root) {}

  // The directory, valid until the next call, and the name in it. The root is "." in itself.
  std::pair<int, std::string> locate(Bytes path);

 private:
  int root_;
  std::string prefix_;
  Fd folder_;
};

}  // namespace snapferry
