#pragma once

#include <cstdint>
#include <vector>

namespace snapferry {

// A place in a file that refers to an extent.
struct ExtentUse {
  uint64_t inode;
  uint64_t offset;
  uint64_t subvolume;
};

// The uses of the data at a logical address, or with `wholeExtent` of any part of the extent around it.
std::vector<ExtentUse> usesOfAddress(int fd, uint64_t address, bool wholeExtent);

// The part of a device that one stripe of a chunk takes.
struct DeviceExtent {
  uint64_t start;
  uint64_t length;
};

// In the order of their place on the device.
std::vector<DeviceExtent> deviceExtents(int fd, uint64_t device);

}  // namespace snapferry
