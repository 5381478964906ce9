#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "base/fd.h"
#include "btrfs/tree_search.h"

namespace snapferry {

// All that a copy must keep of a file, directory or link, apart from its content.
struct EntryFacts {
  uint32_t mode = 0;
  uint32_t owner = 0;
  uint32_t group = 0;
  uint64_t size = 0;   // of a regular file
  uint64_t links = 0;  // not of a directory
  uint64_t device = 0;
  Timestamp modified;
  std::string linkTarget;
  std::map<std::string, std::string> xattrs;

  void ignoreXattrs(const std::vector<std::string>& names) {
    for (const std::string& name : names) xattrs.erase(name);
  }
};

// One name in a directory. A symlink is not followed.
struct OpenEntry {
  // `path` is for messages.
  OpenEntry(int directory, const std::string& name, Bytes path);

  ino_t inode = 0;
  Fd file;  // open for a regular file
  EntryFacts facts;
};

// What is wrong with `copy`, in words, or null. The content is asked about only if type, mode, owner and size agree.
const char* differenceOf(const EntryFacts& original, const EntryFacts& copy, const std::function<bool()>& sameContent);

}  // namespace snapferry
