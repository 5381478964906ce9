#pragma once

#include "base/buffer_pool.h"
#include "base/files/allowance.h"
#include "btrfs/snapshots/send_options.h"
#include "correction/piece.h"
#include "stream/writer.h"
#include "transfer/send/draft.h"

namespace snapferry {

// Turns the outline of a stream into drafts of the stream itself, for so many `readers`.
class Drafter {
 public:
  Drafter(const SendOptions& send, PieceSource outline, unsigned readers);

  // Goes on until the outline pauses, at most. Nothing at the end.
  std::optional<Draft> next();
  size_t sectorSize() const { return sectorSize_; }

 private:
  bool advance();
  void take(Piece piece);
  void copyCommands();
  void beginRange();
  void addEncoded();
  void addWrite(std::optional<Bytes> known);
  void addWhole(Bytes head, Bytes data, size_t size);
  void addWithGap(Bytes head, size_t size);
  char* extend(size_t size);

  const SendOptions send_;
  const size_t sectorSize_;
  const uint64_t largestWrite_;
  // Each reader has all the files of one draft open.
  const DescriptorAllowance openFiles_;
  const size_t readsInDraft_;
  PieceSource outline_;
  bool ended_ = false;

  // What is left of the piece at hand.
  Block commands_;
  Fill fill_;
  DataRange data_;
  Draft::Method method_ = Draft::Method::kCached;

  std::shared_ptr<BufferPool> pool_;
  std::shared_ptr<char> buffer_;
  size_t used_ = 0;
  Draft draft_;
};

}  // namespace snapferry
