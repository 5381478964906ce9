#pragma once

#include <deque>
#include <variant>

#include "base/files/file_range.h"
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

using Piece = std::variant<Block, Fill>;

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
