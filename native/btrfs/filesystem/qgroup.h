#pragma once

#include <cstdint>
#include <optional>
#include <vector>

namespace snapferry {

struct Qgroup {
  uint64_t id = 0;  // the level is in the top 16 bits
  uint64_t referenced = 0;
  uint64_t exclusive = 0;
  std::optional<uint64_t> referencedLimit;
  std::optional<uint64_t> exclusiveLimit;
  std::vector<uint64_t> parents;
};

struct Quotas {
  bool enabled = false;
  bool simple = false;
  bool inconsistent = false;
  std::vector<Qgroup> qgroups;
};

// As of the last commit.
Quotas readQuotas(int fd);

// Starts a rescan if the figures are marked out of date. Until one has run, the kernel holds nobody to a limit.
void rescanStaleQuotas(int fd);

// False if quotas are off, or the kernel still needs the qgroup.
bool tryRemoveQgroup(int fd, uint64_t id);

}  // namespace snapferry
