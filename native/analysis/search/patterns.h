#pragma once

#include <string>
#include <vector>

#include "base/bytes.h"

namespace snapferry {

// Globs for whole relative paths. A part that is `**` stands for any number of directories.
class Patterns {
 public:
  // `prefix` goes before each path that is asked about, and is empty or ends with a slash.
  Patterns(const std::vector<std::string>& globs, std::string prefix, bool ignoreCase);

  // `directory` is empty or ends with a slash.
  bool match(const std::string& directory, const std::string& name) const;

 private:
  bool fits(const std::string& part, const std::string& name) const;
  bool fitsAll(const std::vector<std::string>& parts, const std::vector<std::string>& names) const;

  std::vector<std::vector<std::string>> globs_;
  std::string prefix_;
  int flags_;
};

}  // namespace snapferry
