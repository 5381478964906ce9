#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <string>
#include <string_view>

namespace snapferry {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "streams and tree items are read in host byte order");

// Binary data, and paths, which need not be UTF-8.
using Bytes = std::string_view;

inline constexpr size_t kKiB = 1024;
inline constexpr size_t kMiB = 1024 * kKiB;

template <typename Value>
Value load(const char* at) {
  Value value;
  std::memcpy(&value, at, sizeof value);
  return value;
}

template <typename Value>
void store(char* at, Value value) {
  std::memcpy(at, &value, sizeof value);
}

template <typename Value>
void append(std::string& out, Value value) {
  out.append(reinterpret_cast<const char*>(&value), sizeof value);
}

// Stops at zero.
inline uint64_t backBy(uint64_t value, uint64_t distance) { return value > distance ? value - distance : 0; }

inline bool startsWith(Bytes text, Bytes prefix) { return text.substr(0, prefix.size()) == prefix; }

inline bool allZero(Bytes bytes) {
  return bytes.empty() || (bytes[0] == 0 && std::memcmp(bytes.data(), bytes.data() + 1, bytes.size() - 1) == 0);
}

inline uint64_t roundUp(uint64_t value, uint64_t unit) { return (value + unit - 1) / unit * unit; }

inline std::string hex(Bytes bytes) {
  std::string text;
  text.reserve(2 * bytes.size() + 4);  // with room for a UUID's dashes
  for (const char byte : bytes) {
    text += "0123456789abcdef"[static_cast<uint8_t>(byte) >> 4];
    text += "0123456789abcdef"[byte & 0xf];
  }
  return text;
}

struct Uuid {
  std::array<char, 16> raw{};

  static Uuid from(const void* source) {
    Uuid uuid;
    std::memcpy(uuid.raw.data(), source, uuid.raw.size());
    return uuid;
  }
  Bytes bytes() const { return {raw.data(), raw.size()}; }
  bool isNull() const { return allZero(bytes()); }
  std::string text() const {
    std::string digits = hex(bytes());
    for (const size_t at : {20, 16, 12, 8}) digits.insert(at, 1, '-');
    return digits;
  }
  bool operator==(const Uuid& other) const { return raw == other.raw; }
  bool operator!=(const Uuid& other) const { return raw != other.raw; }
};

}  // namespace snapferry
