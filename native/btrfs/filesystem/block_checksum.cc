// Only superblocks go through these, so they are written to be short, not fast.
#include "btrfs/filesystem/block_checksum.h"

#include <algorithm>
#include <cmath>
#include <vector>

#include "stream/codecs/crc32c.h"

namespace snapferry {
namespace {

template <typename Word>
Word rotateRight(Word word, unsigned bits) {
  return (word >> bits) | (word << (sizeof(Word) * 8 - bits));
}

template <typename Word>
std::string storedAs(Word word) {
  std::string bytes;
  append(bytes, word);
  return bytes;
}

std::string crc32cDigest(Bytes block) { return storedAs<uint32_t>(~crc32c(UINT32_MAX, block)); }

std::string xxhashDigest(Bytes block) {
  constexpr uint64_t kPrime1 = 0x9e3779b185ebca87, kPrime2 = 0xc2b2ae3d27d4eb4f, kPrime3 = 0x165667b19e3779f9,
                     kPrime4 = 0x85ebca77c2b2ae63, kPrime5 = 0x27d4eb2f165667c5;
  const auto left = [](uint64_t word, unsigned bits) { return rotateRight(word, 64 - bits); };
  const auto mix = [&](uint64_t lane, uint64_t word) { return left(lane + word * kPrime2, 31) * kPrime1; };
  const char* data = block.data();
  size_t at = 0;
  uint64_t hash = kPrime5;
  if (block.size() >= 32) {
    std::array<uint64_t, 4> lanes{kPrime1 + kPrime2, kPrime2, 0, 0 - kPrime1};
    for (; at < block.size() / 32 * 32; at += 8) lanes[at / 8 % 4] = mix(lanes[at / 8 % 4], load<uint64_t>(data + at));
    hash = left(lanes[0], 1) + left(lanes[1], 7) + left(lanes[2], 12) + left(lanes[3], 18);
    for (const uint64_t lane : lanes) hash = (hash ^ mix(0, lane)) * kPrime1 + kPrime4;
  }
  hash += block.size();
  for (; at + 8 <= block.size(); at += 8) hash = left(hash ^ mix(0, load<uint64_t>(data + at)), 27) * kPrime1 + kPrime4;
  for (; at + 4 <= block.size(); at += 4)
    hash = left(hash ^ load<uint32_t>(data + at) * kPrime1, 23) * kPrime2 + kPrime3;
  for (; at < block.size(); ++at) hash = left(hash ^ load<uint8_t>(data + at) * kPrime5, 11) * kPrime1;
  hash = (hash ^ hash >> 33) * kPrime2;
  hash = (hash ^ hash >> 29) * kPrime3;
  return storedAs(hash ^ hash >> 32);
}

// The fractions of the square roots of the first eight primes. BLAKE2b starts from them, SHA-256 from their upper
// halves.
constexpr std::array<uint64_t, 8> kRootFractions{0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b,
                                                 0xa54ff53a5f1d36f1, 0x510e527fade682d1, 0x9b05688c2b3e6c1f,
                                                 0x1f83d9abfb41bd6b, 0x5be0cd19137e2179};

// The fractions of the cube roots of the first 64 primes.
std::vector<uint32_t> sha256RoundConstants() {
  std::vector<uint32_t> primes;
  std::vector<uint32_t> constants;
  for (uint32_t number = 2; primes.size() < 64; ++number) {
    if (std::any_of(primes.begin(), primes.end(), [&](uint32_t prime) { return number % prime == 0; })) continue;
    primes.push_back(number);
    constants.push_back(static_cast<uint32_t>(static_cast<uint64_t>(std::cbrt(number) * 0x1p32)));
  }
  return constants;
}

std::string sha256Digest(Bytes block) {
  static const std::vector<uint32_t> constants = sha256RoundConstants();
  std::string padded = std::string(block) + '\x80';
  padded.resize(roundUp(padded.size() + 8, 64) - 8);
  append(padded, __builtin_bswap64(uint64_t{block.size()} * 8));
  std::array<uint32_t, 8> state{};
  for (size_t i = 0; i < 8; ++i) state[i] = static_cast<uint32_t>(kRootFractions[i] >> 32);
  const auto spread = [](uint32_t x, unsigned one, unsigned two) { return rotateRight(x, one) ^ rotateRight(x, two); };
  for (size_t at = 0; at < padded.size(); at += 64) {
    std::array<uint32_t, 64> w{};
    std::array<uint32_t, 8> working = state;
    for (size_t i = 0; i < 64; ++i) {
      w[i] = i < 16 ? __builtin_bswap32(load<uint32_t>(padded.data() + at + i * 4))
                    : w[i - 16] + (spread(w[i - 15], 7, 18) ^ w[i - 15] >> 3) + w[i - 7] +
                          (spread(w[i - 2], 17, 19) ^ w[i - 2] >> 10);
      const auto [a, b, c, d, e, f, g, h] = working;
      const uint32_t first = h + (spread(e, 6, 11) ^ rotateRight(e, 25)) + ((e & f) ^ (~e & g)) + constants[i] + w[i];
      const uint32_t second = (spread(a, 2, 13) ^ rotateRight(a, 22)) + ((a & b) ^ (a & c) ^ (b & c));
      working = {first + second, a, b, c, d + first, e, f, g};
    }
    for (size_t i = 0; i < 8; ++i) state[i] += working[i];
  }
  std::string digest;
  for (const uint32_t word : state) append(digest, __builtin_bswap32(word));
  return digest;
}

void blake2Compress(std::array<uint64_t, 8>& state, const char* chunk, uint64_t bytesSoFar, bool isLast) {
  // The order in which each round takes the sixteen words, one hex digit a word.
  constexpr std::array<uint64_t, 10> kOrders{
      0x0123456789abcdef, 0xea489fd61c02b753, 0xb8c052fdae367194, 0x7931dcbe265a40f8, 0x905724afe1bc683d,
      0x2c6a0b834d75fe19, 0xc51fed4a0763928b, 0xdb7ec13950f4862a, 0x6fe9b308c2d714a5, 0xa2847615fb9e3cd0};
  std::array<uint64_t, 16> v{};
  std::copy(kRootFractions.begin(), kRootFractions.end(), std::copy(state.begin(), state.end(), v.begin()));
  v[12] ^= bytesSoFar;
  if (isLast) v[14] = ~v[14];
  for (size_t round = 0; round < 12; ++round) {
    for (size_t step = 0; step < 16; ++step) {
      // Four columns, then four diagonals, with two words each.
      const size_t column = step / 2 % 4;
      const auto cell = [&](size_t row) -> uint64_t& { return v[row * 4 + (column + step / 8 * row) % 4]; };
      const size_t word = kOrders[round % 10] >> (60 - step * 4) & 0xf;
      cell(0) += cell(1) + load<uint64_t>(chunk + word * 8);
      cell(3) = rotateRight(cell(3) ^ cell(0), step % 2 == 0 ? 32 : 16);
      cell(2) += cell(3);
      cell(1) = rotateRight(cell(1) ^ cell(2), step % 2 == 0 ? 24 : 63);
    }
  }
  for (size_t i = 0; i < 8; ++i) state[i] ^= v[i] ^ v[i + 8];
}

std::string blake2Digest(Bytes block) {
  constexpr size_t kChunk = 128;
  constexpr size_t kDigestBytes = 32;
  std::array<uint64_t, 8> state = kRootFractions;
  state[0] ^= 0x01010000 | kDigestBytes;
  std::string padded(block);
  padded.resize(roundUp(std::max<size_t>(block.size(), 1), kChunk));
  for (size_t at = 0; at < padded.size(); at += kChunk) {
    blake2Compress(state, padded.data() + at, std::min(at + kChunk, block.size()), at + kChunk == padded.size());
  }
  return storedAs(state).substr(0, kDigestBytes);
}

struct ChecksumKind {
  const char* name;
  std::string (*digest)(Bytes);
};

constexpr std::array<ChecksumKind, 4> kChecksumKinds{
    {{"crc32c", crc32cDigest}, {"xxhash64", xxhashDigest}, {"sha256", sha256Digest}, {"blake2", blake2Digest}}};

}  // namespace

const char* blockChecksumName(uint16_t type) {
  return type < kChecksumKinds.size() ? kChecksumKinds[type].name : "unknown";
}

std::string blockChecksum(uint16_t type, Bytes block) {
  return type < kChecksumKinds.size() ? kChecksumKinds[type].digest(block) : std::string();
}

}  // namespace snapferry
