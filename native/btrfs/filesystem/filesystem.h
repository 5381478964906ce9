#pragma once

#include <cstdint>

#include "base/bytes.h"

namespace snapferry {

struct FilesystemInfo {
  Uuid uuid;
  uint32_t nodeSize = 0;
  uint32_t sectorSize = 0;
  uint32_t checksumSize = 0;
  uint64_t highestDeviceId = 0;
};

FilesystemInfo filesystemInfo(int fd);

// Whether btrfs takes its disks for spinning ones. It is what the mount options `ssd` and `nossd` decide.
bool hasToSeek(int fd);

// Writes out all file data and commits. Reports a failed commit, and from Linux 5.8 write errors since `fd` was opened.
// It also wakes the cleaner, which otherwise sleeps until the next periodic commit.
void flushFilesystem(int fd);

// The highest send stream version that the running kernel writes.
uint32_t kernelStreamVersion();

}  // namespace snapferry
