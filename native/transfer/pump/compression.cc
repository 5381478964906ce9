#include "transfer/pump/compression.h"

namespace snapferry {
namespace {

constexpr int kLevel = 1;
constexpr size_t kMaxBackOff = 2 * kMiB;
constexpr size_t kShortestTellingPiece = 32 * kKiB;

// The start of a zstd frame that holds `size` bytes as one raw block (RFC 8878, 3.1.1).
std::string rawFrameHeader(size_t size) {
  constexpr uint32_t kMagic = 0xfd2fb528;
  constexpr char kSingleSegmentWithU32Size = '\xa0';
  std::string header;
  append(header, kMagic);
  header += kSingleSegmentWithU32Size;
  append(header, static_cast<uint32_t>(size));
  append(header, static_cast<uint32_t>(size << 3 | 1));
  header.pop_back();  // a block's header has 24 bits
  return header;
}

}  // namespace

// What does not shrink by an eighth is likely compressed already, and so is what follows it.
std::optional<Bytes> PieceCompressor::compress(Bytes piece) {
  if (bytesToSkip_ > 0) {
    bytesToSkip_ -= std::min(bytesToSkip_, piece.size());
    return std::nullopt;
  }
  const size_t size = encoder_.encode(piece, frame_.data(), piece.size() - piece.size() / 8, kLevel);
  if (size > 0) {
    backOff_ = 0;
    return Bytes(frame_.data(), size);
  }
  if (piece.size() >= kShortestTellingPiece)
    bytesToSkip_ = backOff_ = std::min(2 * backOff_ + piece.size(), kMaxBackOff);
  return std::nullopt;
}

void ZstdSink::consume(const Block& block) {
  for (size_t at = 0; at < block.bytes.size(); at += kPieceSize) {
    const Bytes piece = block.bytes.substr(at, kPieceSize);
    const std::optional<Bytes> frame = compressor_.compress(piece);
    if (!frame) output_.write(rawFrameHeader(piece.size()));
    output_.write(frame.value_or(piece));
  }
}

size_t ZstdInput::read(char* into, size_t capacity) {
  for (;;) {
    if (const size_t count = decoder_.decodeSome(unread_, into, capacity); count > 0) return count;
    if (!unread_.empty()) continue;
    unread_ = {buffer_.data(), compressed_.read(buffer_.data(), buffer_.size())};
    if (unread_.empty()) return 0;
  }
}

}  // namespace snapferry
