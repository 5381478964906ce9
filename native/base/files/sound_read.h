#pragma once

#include "base/cancel.h"
#include "base/files/file_range.h"

namespace snapferry {

// The smallest part of a file that btrfs checks, and so the smallest that can be lost.
inline constexpr size_t kLeastBlock = 4096;

// Reads as `readAt` does from the start of a block, but goes on past what the disk cannot give.
// Those ranges become zeros, and are added to `lost`.
size_t readSoundParts(int file, char* into, size_t size, uint64_t offset, FileRanges& lost, const Cancel& cancel);

}  // namespace snapferry
