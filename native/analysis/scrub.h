#pragma once

#include <array>
#include <chrono>
#include <map>
#include <unordered_set>

#include "base/cancel.h"
#include "verify/findings.h"

namespace snapferry {

// Reads all file data of one subvolume after another from the disk, which makes the kernel check it against its
// checksums. An extent that several of them share is read once.
class Scrub {
 public:
  // The part of an extent that a file uses: its address, the offset into it, and the length.
  using ExtentPart = std::array<uint64_t, 3>;

  // An inode number, and an offset in that file.
  using Place = std::pair<uint64_t, uint64_t>;

  struct Turn {
    // What comes before this was read earlier and found sound.
    Place from;
    std::optional<std::chrono::steady_clock::time_point> deadline;
  };

  struct Result {
    std::vector<Finding> findings;
    // Set if the deadline came first. A subvolume with damage is always read to its end.
    std::optional<Place> stoppedAt;
  };

  Result check(int subvolume, const Turn& turn, const Cancel& cancel);

 private:
  struct Hash {
    size_t operator()(const ExtentPart& part) const {
      return static_cast<size_t>((part[0] + part[1]) / 4096 * 31 + part[2]);
    }
  };

  std::optional<Place> readNewExtents(int subvolume, const Turn& turn, const Cancel& cancel);
  void read(int file, uint64_t start, const ExtentPart& part, const Cancel& cancel);
  void nameDamagedFiles(int subvolume, Findings& findings, const Cancel& cancel) const;

  std::unordered_set<ExtentPart, Hash> seen_;
  std::mutex mutex_;
  // The ranges count from the start of the part.
  std::map<ExtentPart, FileRanges> bad_;
};

}  // namespace snapferry
