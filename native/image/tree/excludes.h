#pragma once

#include <memory>
#include <string>
#include <vector>

namespace snapferry::image {

// Absolute patterns, as they stand in one directory of a walk. `**` crosses directories; other wildcards do not.
class Excludes {
 public:
  Excludes() = default;
  // For a tree that the system shows at each of `places`.
  Excludes(const std::vector<std::string>& patterns, const std::vector<std::string>& places);

  bool matches(const std::string& name) const;
  Excludes inside(const std::string& name) const;
  // Nothing below this directory can match.
  bool empty() const { return !everything_ && cursors_.empty(); }
  // The directory itself is left out.
  bool everything() const { return everything_; }

 private:
  struct Cursor {
    std::shared_ptr<const std::vector<std::string>> parts;
    size_t at;
  };
  void add(const Cursor& cursor);

  std::vector<Cursor> cursors_;
  bool everything_ = false;
};

}  // namespace snapferry::image
