#pragma once

#include "base/cancel.h"
#include "base/files/beneath.h"
#include "base/pool.h"
#include "verify/expectation.h"
#include "verify/findings.h"

namespace snapferry {

// Checks a subvolume that has been received and flushed against the sender's expectations.
class ReadBack {
 public:
  ReadBack(int root, std::vector<std::string> ignoredXattrs, const Cancel& cancel)
      : root_(root), ignoredXattrs_(std::move(ignoredXattrs)), cancel_(cancel) {}

  void add(Expectation expected);
  // Throws unless every expectation has come, and has been met.
  void finish();

 private:
  void submit();
  void check(Expectation& expected, FolderCache& folders);
  const char* differenceFrom(Expectation& expected, FolderCache& folders) const;

  const int root_;
  const std::vector<std::string> ignoredXattrs_;
  const Cancel& cancel_;
  std::vector<Expectation> batch_;
  uint64_t bytesInBatch_ = 0;
  bool hasAll_ = false;
  Findings findings_;
  Pool pool_{4};  // last, so that its threads end first
};

}  // namespace snapferry
