#pragma once

#include <map>

#include "base/cancel.h"
#include "base/files/beneath.h"
#include "stream/block.h"
#include "verify/entry_facts.h"

namespace snapferry {

struct TreeOptions {
  int root = -1;
  // Only this is sent, and bare directories that lead to it. Empty for all.
  std::string subpath;
};

// A full stream made by reading files, for where the kernel's send is no use: it stops at the first bad block, needs a
// read-only subvolume, and takes all of it. What cannot be read is named by gaps, as salvager.h describes.
// Reflinks and compression are not kept.
class TreeSend {
 public:
  TreeSend(const TreeOptions& options, bool withData, const Cancel& cancel);

  std::optional<Block> next();
  // Of the files so far, without their holes.
  uint64_t dataBytes() const { return dataBytes_; }

 private:
  struct Step {
    std::string path;
    // Set for a directory whose entries are done. Any sooner, they would inherit from it and change its times.
    std::optional<EntryFacts> closing;
  };

  void take(const Step& step);
  void create(const std::string& path, const OpenEntry& entry);
  void list(const std::string& path, int directory);
  void continueFile();
  void addMetadata(const std::string& path, const EntryFacts& facts);

  const bool withData_;
  const Cancel& cancel_;
  const dev_t device_;
  FolderCache folders_;
  std::vector<Step> steps_;
  std::map<ino_t, std::string> firstNames_;  // of the files that have several
  std::string out_;
  bool isFirst_ = true;
  bool hasEnded_ = false;
  uint64_t dataBytes_ = 0;

  // The file in progress.
  std::string path_;
  std::optional<OpenEntry> file_;
  FileRange data_;
};

}  // namespace snapferry
