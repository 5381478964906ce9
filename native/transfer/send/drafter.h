#pragma once

#include "base/buffer_pool.h"
#include "base/files/allowance.h"
#include "btrfs/extent_window.h"
#include "stream/writer.h"
#include "transfer/send/draft.h"
#include "transfer/send/kernel_send.h"

namespace snapferry {

// Turns the no-data stream of a full send into drafts of the corrected stream with data.
class Drafter {
 public:
  Drafter(const SendOptions& send, const Cancel& cancel);

  // Waits for the kernel at most once. Nothing at the end.
  std::optional<Draft> next();
  size_t sectorSize() const { return sectorSize_; }

 private:
  // What is left to do of an UPDATE_EXTENT.
  struct Range {
    Bytes path;
    uint64_t offset = 0;
    uint64_t length = 0;
    Draft::Method method = Draft::Method::kCached;
  };

  void take(Bytes raw);
  void beginRange(const Command& update);
  void addEncoded(const ExtentWindow::Found& found);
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
  BlockSource structure_;
  ExtentWindow extents_;

  Block input_;
  Bytes unread_;
  uint64_t inode_ = 0;
  uint64_t generation_ = 0;
  Range range_;

  std::shared_ptr<BufferPool> pool_;
  std::shared_ptr<char> buffer_;
  size_t used_ = 0;
  Draft draft_;
};

}  // namespace snapferry
