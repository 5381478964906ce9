#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/fd.h"

namespace snapferry::image {

using Xattrs = std::map<std::string, std::string>;

// All that is kept of a file, except its data.
struct Entry {
  std::string name;
  Stat status{};
  Xattrs xattrs;
  std::string linkTarget;

  bool isDirectory() const { return S_ISDIR(status.st_mode); }
};

// The functions below change the working directory, since xattr calls have no *at form and a path through /proc
// doubles their cost. They are for the threads of a walk, which have one each. `path` is for messages.

// Nothing if it has vanished.
std::optional<Entry> readEntry(int directory, const std::string& name, const std::string& path);

// Gives `name` the owner, mode, xattrs and times of `wanted`, where they differ from `present`.
void applyMetadata(int directory, const Entry& present, const Entry& wanted, const std::string& path);

bool sameTime(const FileTime& one, const FileTime& other);

// Opens a regular file without touching its access time. Invalid if it has vanished or become something else.
Fd openForReading(int directory, const std::string& name, const std::string& path);

struct Range {
  uint64_t offset;
  uint64_t length;
};
bool mayHaveHoles(const Stat& status);
std::vector<Range> dataRanges(int fd, const Stat& status, const std::string& path);

}  // namespace snapferry::image
