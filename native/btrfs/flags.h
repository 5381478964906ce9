#pragma once

#include <linux/fs.h>
#include <sys/ioctl.h>

#include "base/files/xattr.h"

namespace snapferry {

// The FS_*_FL flags that chattr shows.
inline int inodeFlags(int fd, std::string_view path) {
  int flags = 0;
  check(::ioctl(fd, FS_IOC_GETFLAGS, &flags), "read the flags of", path);
  return flags;
}

// The ioctl replaces the compression property by the mount's algorithm. This puts it back, unless the flags
// have just made the inode immutable or append-only.
inline void setInodeFlags(int fd, int flags, std::string_view path) {
  const std::optional<std::string> compression = readXattr(fd, kCompressionProperty, path);
  check(::ioctl(fd, FS_IOC_SETFLAGS, &flags), "set the flags of", path);
  if (compression) ::fsetxattr(fd, kCompressionProperty, compression->data(), compression->size(), 0);
}

}  // namespace snapferry
