#include "stream/codecs/crc32c.h"

#if defined(__x86_64__)
#include <nmmintrin.h>
#define SNAPFERRY_CRC_TARGET __attribute__((target("sse4.2")))
#elif defined(__aarch64__)
#include <asm/hwcap.h>
#include <sys/auxv.h>
#define SNAPFERRY_CRC_TARGET
#endif

namespace snapferry {
namespace {

using Table = std::array<uint32_t, 256>;

// tables[n][b] is the CRC of byte b followed by n zero bytes.
constexpr std::array<Table, 8> makeTables() {
  constexpr uint32_t kPolynomial = 0x82f63b78;
  std::array<Table, 8> tables{};
  for (uint32_t byte = 0; byte < 256; ++byte) {
    uint32_t crc = byte;
    for (Table& table : tables) {
      for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1) ^ ((crc & 1) != 0 ? kPolynomial : 0);
      table[byte] = crc;
    }
  }
  return tables;
}
constexpr std::array<Table, 8> kTables = makeTables();

#ifdef SNAPFERRY_CRC_TARGET

#if defined(__x86_64__)
constexpr const char* kHardwareName = "sse4.2";
bool hasHardware() { return __builtin_cpu_supports("sse4.2"); }
SNAPFERRY_CRC_TARGET uint64_t addWord(uint64_t crc, uint64_t word) { return _mm_crc32_u64(crc, word); }
SNAPFERRY_CRC_TARGET uint32_t addByte(uint32_t crc, uint8_t byte) { return _mm_crc32_u8(crc, byte); }
#else
// GCC and Clang spell the target attribute differently; both take this directive.
constexpr const char* kHardwareName = "armv8";
bool hasHardware() { return (::getauxval(AT_HWCAP) & HWCAP_CRC32) != 0; }
uint64_t addWord(uint64_t crc, uint64_t word) {
  asm(".arch_extension crc\n\tcrc32cx %w0, %w0, %x1" : "+r"(crc) : "r"(word));
  return crc;
}
uint32_t addByte(uint32_t crc, uint8_t byte) {
  asm(".arch_extension crc\n\tcrc32cb %w0, %w0, %w1" : "+r"(crc) : "r"(byte));
  return crc;
}
#endif

// The instruction takes three cycles and can start every cycle, so three lanes run side by side.
constexpr size_t kLaneBytes = 1024;

// Advances a CRC over one lane of zeros, which joins a lane's result to the next. The map is linear.
class LaneShift {
 public:
  LaneShift() {
    const std::string zeros(kLaneBytes, '\0');
    for (size_t position = 0; position < tables_.size(); ++position) {
      Table& table = tables_[position];
      for (uint32_t bit = 1; bit < 256; bit <<= 1) {
        const uint32_t shifted = crc32cPortable(bit << (8 * position), zeros);
        for (uint32_t lower = 0; lower < bit; ++lower) table[bit | lower] = shifted ^ table[lower];
      }
    }
  }
  uint64_t operator()(uint64_t crc) const {
    return tables_[0][crc & 0xff] ^ tables_[1][(crc >> 8) & 0xff] ^ tables_[2][(crc >> 16) & 0xff] ^
           tables_[3][(crc >> 24) & 0xff];
  }

 private:
  std::array<Table, 4> tables_{};
};

SNAPFERRY_CRC_TARGET uint32_t crc32cHardware(uint32_t seed, Bytes bytes) {
  static const LaneShift shift;
  const char* at = bytes.data();
  size_t left = bytes.size();
  uint64_t first = seed;
  for (; left >= 3 * kLaneBytes; at += 3 * kLaneBytes, left -= 3 * kLaneBytes) {
    uint64_t second = 0;
    uint64_t third = 0;
    for (size_t i = 0; i < kLaneBytes; i += 8) {
      first = addWord(first, load<uint64_t>(at + i));
      second = addWord(second, load<uint64_t>(at + kLaneBytes + i));
      third = addWord(third, load<uint64_t>(at + 2 * kLaneBytes + i));
    }
    first = shift(shift(first) ^ second) ^ third;
  }
  for (; left >= 8; at += 8, left -= 8) first = addWord(first, load<uint64_t>(at));
  auto crc = static_cast<uint32_t>(first);
  for (; left > 0; ++at, --left) crc = addByte(crc, static_cast<uint8_t>(*at));
  return crc;
}

#endif

}  // namespace

uint32_t crc32cPortable(uint32_t crc, Bytes bytes) {
  for (; bytes.size() >= 8; bytes.remove_prefix(8)) {
    const uint64_t word = load<uint64_t>(bytes.data()) ^ crc;
    crc = 0;
    for (size_t i = 0; i < 8; ++i) crc ^= kTables[7 - i][(word >> (8 * i)) & 0xff];
  }
  for (const char byte : bytes) crc = (crc >> 8) ^ kTables[0][(crc ^ static_cast<uint8_t>(byte)) & 0xff];
  return crc;
}

#ifdef SNAPFERRY_CRC_TARGET
uint32_t crc32c(uint32_t crc, Bytes bytes) {
  static const bool hardware = hasHardware();
  return hardware ? crc32cHardware(crc, bytes) : crc32cPortable(crc, bytes);
}
const char* crc32cImplementation() { return hasHardware() ? kHardwareName : "portable"; }
#else
uint32_t crc32c(uint32_t crc, Bytes bytes) { return crc32cPortable(crc, bytes); }
const char* crc32cImplementation() { return "portable"; }
#endif

}  // namespace snapferry
