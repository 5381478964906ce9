#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <vector>

namespace snapferry {

// The chunks of one kind and profile. Sizes count one copy.
struct Allocation {
  uint64_t flags = 0;
  const char* profile = "single";
  double copies = 1;
  uint64_t totalBytes = 0;
  uint64_t usedBytes = 0;
};

struct Device {
  uint64_t id = 0;
  std::string path;  // empty if it is missing
  uint64_t totalBytes = 0;
  uint64_t allocatedBytes = 0;
  std::array<uint64_t, 5> errors{};  // write, read, flush, corruption, generation
};

std::vector<Allocation> readAllocation(int fd);
std::vector<Device> readDevices(int fd);

// The ids of deleted subvolumes that the cleaner has not finished with.
std::vector<uint64_t> pendingDeletions(int fd);

}  // namespace snapferry
