#pragma once

#include <string>

#include "base/bytes.h"

namespace snapferry {

// No btrfs extent decodes to more.
inline constexpr size_t kMaxDecodedSize = 128 * kKiB;

// Decodes the data of an ENCODED_WRITE to exactly `size` bytes. Data that decodes short is padded with zeros.
// Codecs: 1 zlib, 2 zstd, 3 to 7 LZO with sectors of 4 to 64 KiB.
std::string decodeExtent(uint32_t codec, Bytes encoded, uint64_t size);

}  // namespace snapferry
