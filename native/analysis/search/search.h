#pragma once

#include "analysis/search/differences.h"
#include "analysis/search/patterns.h"
#include "analysis/search/stream_tree.h"
#include "base/cancel.h"
#include "base/list_limit.h"
#include "stream/reader.h"

namespace snapferry {

// How the matches in one backup differ from those in the one before.
struct SearchResult {
  // Unset for a path that is gone.
  std::map<std::string, std::optional<FileVersion>> changes;
  // The directories that could not be read, each with a final slash.
  std::vector<std::string> unreadable;
};

// Follows the paths that match through one backup after another.
class Search {
 public:
  Search(Patterns patterns, size_t mostMatches, ListLimit limit)
      : patterns_(std::move(patterns)), mostMatches_(mostMatches), limit_(limit) {}

  // `previous` is the subvolume that was searched last, or -1. Only what differs from it is read.
  SearchResult inSubvolume(int subvolume, int previous, const Cancel& cancel);
  // Takes in one stream of a chain. `inStreams` then tells what they have built.
  void follow(Input& stream, const Cancel& cancel);
  SearchResult inStreams();

 private:
  using Matches = std::map<std::string, FileVersion>;

  void lookAgain(int subvolume, const Differences& differences, const Cancel& cancel);
  // Returns how many names it met.
  size_t walk(int subvolume, const std::string& top, const Cancel& cancel);
  void add(Matches& matches, std::string path, const FileVersion& version) const;
  void replaceUnder(const std::string& directory, const Matches& found);
  void set(const std::string& path, const std::optional<FileVersion>& version);

  const Patterns patterns_;
  const size_t mostMatches_;
  // For the matches of one walk.
  const ListLimit limit_;
  Matches present_;
  size_t namesInAll_ = 0;
  bool isComplete_ = false;
  StreamTree tree_;
  SearchResult result_;
};

}  // namespace snapferry
