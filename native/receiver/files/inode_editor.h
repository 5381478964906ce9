#pragma once

#include <optional>
#include <string>

#include "base/error.h"
#include "base/fd.h"
#include "receiver/files/xattr_skips.h"
#include "stream/command.h"

namespace snapferry {

// What a directory hands down to inodes made in it. The stream sets these itself where the source had them.
struct Inheritance {
  bool acl = false;
  bool compression = false;

  static Inheritance of(int directory, Bytes path);
};

// Changes one inode's owner, mode, times and xattrs, skipping calls that would change nothing.
// Each change leaves the rest as it was, although the kernel drops set-id bits and capabilities on the way.
class InodeEditor {
 public:
  // A regular file or directory, open as `fd`.
  InodeEditor(int fd, const Stat& status, bool isNew, XattrSkips& skips);
  // A symlink or special file, which must not be opened.
  InodeEditor(int directory, std::string name, const Stat& status, XattrSkips& skips);

  void apply(const Command& command);
  void dropInherited(Inheritance inherited, Bytes path);

  // Call before the content changes, and `finish` after the last change.
  void protectCapability(Bytes path);
  void finish(Bytes path);

 private:
  void chown(const Command& command);
  void chmod(mode_t permissions, Bytes path);
  void setTimes(const Command& command) const;
  void setXattr(const Command& command);
  std::optional<Error> tryToSet(const std::string& name, Bytes value, Bytes path);
  void removeXattr(const std::string& name, Bytes path);
  void setFlags(const Command& command) const;
  int writeXattr(const char* name, Bytes value) const;
  void refresh(Bytes path);
  bool isOpen() const { return name_.empty(); }

  int fd_;
  std::string name_;
  mode_t mode_;
  uid_t uid_;
  gid_t gid_;
  XattrSkips& skips_;
  bool capabilityKnown_;
  bool capabilityDropped_ = false;
  std::optional<std::string> capability_;
};

}  // namespace snapferry
