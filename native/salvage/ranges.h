#pragma once

#include "base/cancel.h"
#include "salvage/salvager.h"

namespace snapferry {

// What one copy of a file has in a range.
struct RangeFacts {
  uint64_t fileSize = 0;
  FileTime modified{};
  std::optional<std::string> capability;
  // Unset if it was not asked for, or if any of it cannot be read.
  std::optional<std::string> data;
  // What btrfs has on record for each sector. Empty where that is nothing, or is of compressed bytes.
  std::string checksums;
  uint32_t sectorSize = 0;
};

// The data, or else the checksums. Nothing if the subvolume has no regular file at that path that is long enough.
std::optional<RangeFacts> examineRange(int subvolume, const Gap& place, bool withData, const Cancel& cancel);

// Whether `data` has these checksums, under any algorithm of btrfs.
bool hasChecksums(Bytes data, Bytes checksums, uint32_t sectorSize);

}  // namespace snapferry
