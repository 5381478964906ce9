#pragma once

#include <cstdint>

#include "base/bytes.h"

namespace snapferry {

// Continues a CRC32C without the usual inversions, as send streams do. Uses the processor's instruction if any.
uint32_t crc32c(uint32_t crc, Bytes bytes);
uint32_t crc32cPortable(uint32_t crc, Bytes bytes);

// "sse4.2", "armv8" or "portable".
const char* crc32cImplementation();

}  // namespace snapferry
