#include "stream/codecs/codecs.h"

#include "base/library.h"
#include "stream/codecs/zstd.h"

namespace snapferry {
namespace {

constexpr uint32_t kZlib = 1;
constexpr uint32_t kZstd = 2;
constexpr uint32_t kLzo4K = 3;
constexpr uint32_t kLzo64K = 7;

[[noreturn]] void badData(const std::string& what) { throw Error(codes::kCorrupt, "the stream is corrupt: " + what); }

size_t decodeZlib(Bytes encoded, std::string& out) {
  using Uncompress = int(char*, unsigned long*, const char*, unsigned long);
  static auto* const uncompress = Library("libz.so.1", "zlib1g").find<Uncompress>("uncompress");
  unsigned long size = out.size();
  if (uncompress(out.data(), &size, encoded.data(), encoded.size()) != 0) badData("bad zlib data");
  return size;
}

// The total length, then one segment for each sector of output, each with its own length in front.
// A length field never straddles a sector boundary of the input.
size_t decodeLzo(Bytes encoded, size_t sectorSize, std::string& out) {
  using Decompress = int(const char*, unsigned long, char*, unsigned long*, void*);
  static auto* const decompress = Library("liblzo2.so.2", "liblzo2-2").find<Decompress>("lzo1x_decompress_safe");
  constexpr size_t kLengthSize = sizeof(uint32_t);
  if (encoded.size() < kLengthSize) badData("LZO data has no length");
  const size_t total = load<uint32_t>(encoded.data());
  if (total > encoded.size()) badData("LZO data is shorter than its length");
  size_t written = 0;
  for (size_t at = kLengthSize; at < total;) {
    const size_t leftInSector = sectorSize - at % sectorSize;
    if (leftInSector < kLengthSize) {
      at += leftInSector;
      continue;
    }
    if (total - at < kLengthSize) badData("an LZO segment has no length");
    const size_t length = load<uint32_t>(encoded.data() + at);
    at += kLengthSize;
    if (length > total - at) badData("an LZO segment is longer than its data");
    unsigned long size = out.size() - written;
    if (decompress(encoded.data() + at, length, out.data() + written, &size, nullptr) != 0) badData("bad LZO data");
    written += size;
    at += length;
  }
  return written;
}

}  // namespace

std::string decodeExtent(uint32_t codec, Bytes encoded, uint64_t size) {
  if (size > kMaxDecodedSize) badData("an encoded extent has the oversized length " + std::to_string(size));
  // The kernel compresses whole sectors, so the data can decode to more than an inline extent's length.
  std::string out(roundUp(size, 64 * kKiB), '\0');
  size_t decoded = 0;
  if (codec == kZlib) {
    decoded = decodeZlib(encoded, out);
  } else if (codec == kZstd) {
    thread_local ZstdDecoder decoder;
    decoded = decoder.decode(encoded, out.data(), out.size());
  } else if (codec >= kLzo4K && codec <= kLzo64K) {
    decoded = decodeLzo(encoded, (4 * kKiB) << (codec - kLzo4K), out);
  } else {
    throw Error(codes::kUnsupported, "the stream uses the unknown compression " + std::to_string(codec));
  }
  // A decoder may use the room behind its output as scratch space.
  out.resize(decoded);
  out.resize(size);
  return out;
}

}  // namespace snapferry
