#pragma once

#include <optional>
#include <string>

#include "stream/codecs/zstd.h"
#include "stream/reader.h"
#include "transfer/pump/output.h"

namespace snapferry {

// One zstd block. Small pieces also mean that little is lost with a link.
inline constexpr size_t kPieceSize = 128 * kKiB;

// Compresses pieces of a stream for the wire, and spends little on those that are compressed already.
class PieceCompressor {
 public:
  // One zstd frame, valid until the next call; nothing if the piece should go as it is.
  std::optional<Bytes> compress(Bytes piece);

 private:
  ZstdEncoder encoder_;
  std::string frame_ = std::string(kPieceSize, '\0');
  size_t bytesToSkip_ = 0;
  size_t backOff_ = 0;
};

// Writes what `zstd -d` reads.
class ZstdSink final : public Sink {
 public:
  explicit ZstdSink(Output& output) : output_(output) {}
  void consume(const Block& block) override;

 private:
  Output& output_;
  PieceCompressor compressor_;
};

// Reads what `zstd` writes.
class ZstdInput final : public Input {
 public:
  explicit ZstdInput(Input& compressed) : compressed_(compressed) {}
  size_t read(char* into, size_t capacity) override;

 private:
  Input& compressed_;
  ZstdDecoder decoder_;
  std::string buffer_ = std::string(kMiB, '\0');
  Bytes unread_;
};

}  // namespace snapferry
