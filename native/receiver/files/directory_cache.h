#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/files/allowance.h"
#include "receiver/files/inode_editor.h"

namespace snapferry {

// An open directory of the subvolume being built. Its times are written once, when it is closed: the last ones
// that the stream gave, or else the ones it had before the receiver touched it.
class Directory {
 public:
  // Without a descriptor, it only stands on the way to those under it.
  explicit Directory(Fd fd = {}) : fd_(std::move(fd)) {}

  int fd() const { return fd_.get(); }
  // Call before adding or removing an entry.
  void prepareChange();
  void setTimes(FileTime accessed, FileTime modified) { times_ = {accessed, modified}; }
  Inheritance inheritance(Bytes path);
  void xattrsChanged() { inheritance_.reset(); }

  // Null unless it is open.
  Directory* cachedChild(Bytes name) const;
  // Closes the directories at and under `name`. Call before that name is renamed or removed.
  void forget(Bytes name);

 private:
  friend class DirectoryCache;
  void close();

  Fd fd_;
  std::optional<std::array<FileTime, 2>> times_;
  std::optional<Inheritance> inheritance_;
  std::map<std::string, std::unique_ptr<Directory>, std::less<>> children_;
};

// A name in a directory. The subvolume's root is "." in itself.
struct Entry {
  Directory* parent;
  std::string name;

  bool isRoot() const { return name == "."; }
  Stat status(Bytes path) const;
};

// Resolves a stream's paths without ever leaving the root, and keeps the directories that they lead to open.
class DirectoryCache {
 public:
  explicit DirectoryCache(int root);

  Entry locate(Bytes path);
  Directory& open(const Entry& entry, Bytes path);

  // Both invalidate all entries.
  void trim();
  void flush();

 private:
  Directory& descend(Directory& from, const Bytes* first, const Bytes* last, Bytes path);

  const DescriptorAllowance allowance_;
  Directory root_;
  size_t opened_ = 0;
  size_t known_ = 0;
  std::vector<Bytes> parts_;
};

}  // namespace snapferry
