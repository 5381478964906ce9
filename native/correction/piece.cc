#include "correction/piece.h"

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

void Pieces::addPunch(Bytes path, FileRange range) { add(Bytes(punchCommand(path, range))); }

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
