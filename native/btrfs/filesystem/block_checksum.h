#pragma once

#include <cstdint>
#include <string>

#include "base/bytes.h"

namespace snapferry {

// The name of a superblock's csum_type, or "unknown".
const char* blockChecksumName(uint16_t type);

// The checksum of `block` as btrfs stores it. Empty for an unknown type.
std::string blockChecksum(uint16_t type, Bytes block);

}  // namespace snapferry
