#pragma once

#include <deque>
#include <variant>

#include "base/files/file_range.h"
#include "btrfs/inode.h"
#include "stream/block.h"

namespace snapferry {

// WRITE commands that are still to be made. An estimate needs only their length.
struct Fill {
  std::string path;
  FileRange range;
  // The file to read them from. Without a subvolume they are zeros.
  int subvolume = -1;
  uint64_t inode = 0;
};

// The file in the parent that a file's data may repeat.
struct Counterpart {
  FileId file;
  std::string path;
};

// A part of a counterpart that lies in one place on the disk.
struct Stretch {
  FileRange range;
  uint64_t address;
};

// Data of the snapshot that the kernel would send, all from one extent.
struct DataRange {
  std::string path;
  FileRange range;
  FileId file;  // no inode if it could not be found
  FileExtent extent;
  // It goes as the compressed extent that it is.
  bool isEncoded = false;
  // The extent as it is stored, if it is inline or was read ahead.
  std::string stored;
  bool isCached = false;
  // Up to here, the receiver's file has the parent's content when this arrives.
  uint64_t inheritedUpTo = 0;
  std::shared_ptr<const Counterpart> counterpart;
  std::vector<Stretch> comparable;
};

using Piece = std::variant<Block, Fill, DataRange>;

// Gives the next piece, or nothing at the end. An empty block is a pause: the next call may have to wait.
using PieceSource = std::function<std::optional<Piece>()>;

inline bool isPause(const Piece& piece) {
  const Block* block = std::get_if<Block>(&piece);
  return block != nullptr && block->bytes.empty();
}

template <typename Stage, typename... Arguments>
PieceSource pieceSource(Arguments&&... arguments) {
  return [stage = std::make_shared<Stage>(std::forward<Arguments>(arguments)...)] { return stage->next(); };
}

// What a corrected stream has next, in order.
class Pieces {
 public:
  explicit Pieces(uint32_t version) : version_(version) {}

  void add(Bytes commands);
  void add(Piece piece);
  // Leaves `others` empty.
  void addAll(Pieces& others);
  void addPunch(Bytes path, FileRange range);
  void addTruncate(Bytes path, uint64_t size);

  bool empty() const { return waiting_.empty() && commands_.empty(); }
  Piece take();

 private:
  void closeBlock();

  uint32_t version_;
  std::deque<Piece> waiting_;
  std::string commands_;
};

}  // namespace snapferry
