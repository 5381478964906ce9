#include "transfer/send/outline.h"

#include "correction/correction.h"
#include "transfer/delta/comparison.h"
#include "transfer/delta/pairing.h"
#include "transfer/send/disk_order.h"
#include "transfer/send/kernel_send.h"

namespace snapferry {
namespace {

// Without a parent and without data there is nothing to correct, and no path has to be followed.
class FullOutline {
 public:
  FullOutline(SendOptions send, BlockSource kernel)
      : send_(std::move(send)), kernel_(std::move(kernel)), locator_(send_) {}

  std::optional<Piece> next() {
    if (rest_.bytes.empty()) {
      if (std::exchange(owesPause_, false)) return Block{};
      std::optional<Block> block = kernel_();
      if (!block || block->bytes.empty()) return block;
      rest_ = std::move(*block);
      owesPause_ = true;
    }
    Block taken = rest_;
    size_t size = rest_.bytes.size() - rest_.commands().size();
    while (size < rest_.bytes.size() && typeAt(size) != CommandType::kUpdateExtent) {
      // The kernel finishes each file before it makes the next.
      if (typeAt(size) == CommandType::kMkfile) inode_ = commandAt(size).u64(Attribute::kIno);
      size += commandSize(rest_.bytes.data() + size);
    }
    if (size == 0) {
      const Command update = commandAt(0);
      rest_.bytes.remove_prefix(update.raw().size());
      return locator_.locate(update, inode_);
    }
    taken.bytes = taken.bytes.substr(0, size);
    rest_.bytes.remove_prefix(size);
    rest_.startsWithHeader = false;
    return taken;
  }

 private:
  CommandType typeAt(size_t offset) const { return commandType(rest_.bytes.data() + offset); }
  Command commandAt(size_t offset) const {
    return {rest_.bytes.substr(offset, commandSize(rest_.bytes.data() + offset)), send_.version};
  }

  const SendOptions send_;
  BlockSource kernel_;
  RangeLocator locator_;
  Block rest_;
  bool owesPause_ = false;
  uint64_t inode_ = 0;
};

}  // namespace

PieceSource outlineOf(const SendOptions& send, bool fetchAll, const Cancel& cancel) {
  SendOptions withoutData = send;
  withoutData.noData = true;
  BlockSource kernel = kernelSend(withoutData, cancel);
  PieceSource pieces = send.parent < 0 ? pieceSource<FullOutline>(withoutData, std::move(kernel))
                                       : pieceSource<Correction>(withoutData, std::move(kernel));
  if (send.delta) return withoutRepeats(send, inDiskOrder(send, fetchAll, pairedWithParent(send, std::move(pieces))));
  return fetchAll ? inDiskOrder(send, true, std::move(pieces)) : pieces;
}

}  // namespace snapferry
