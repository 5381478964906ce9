#include "correction/piece.h"

#include <fcntl.h>

#include <utility>

#include "stream/writer.h"

namespace snapferry {

void Pieces::add(Bytes commands) {
  commands_ += commands;
  if (commands_.size() >= kMiB) closeBlock();
}

void Pieces::add(Piece piece) {
  closeBlock();
  waiting_.push_back(std::move(piece));
}

void Pieces::addAll(Pieces& others) {
  for (Piece& piece : std::exchange(others.waiting_, {})) add(std::move(piece));
  add(Bytes(std::exchange(others.commands_, {})));
}

void Pieces::addPunch(Bytes path, FileRange range) {
  add(Bytes(CommandWriter(CommandType::kFallocate, version_)
                .path(path)
                .u32(Attribute::kFallocateMode, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)
                .u64(Attribute::kFileOffset, range.start)
                .u64(Attribute::kSize, range.length())
                .finish()));
}

void Pieces::addTruncate(Bytes path, uint64_t size) {
  add(Bytes(CommandWriter(CommandType::kTruncate, version_).path(path).u64(Attribute::kSize, size).finish()));
}

Piece Pieces::take() {
  if (waiting_.empty()) closeBlock();
  Piece first = std::move(waiting_.front());
  waiting_.pop_front();
  return first;
}

void Pieces::closeBlock() {
  if (!commands_.empty()) waiting_.emplace_back(Block::owning(std::exchange(commands_, {}), version_, false));
}

}  // namespace snapferry
