#include "correction/correction.h"

#include "base/files/io.h"
#include "stream/writer.h"

namespace snapferry {

Block takeWrite(Fill& fill, const SendOptions& send) {
  std::string data(static_cast<size_t>(std::min(fill.range.length(), send.largestWrite())), '\0');
  const std::optional<Error> failure = attempt([&] {
    if (fill.subvolume >= 0 && readAt(openFile(fill.subvolume, fill.inode).get(), data.data(), data.size(),
                                      fill.range.start, fill.path) < data.size()) {
      throw systemError(ESTALE, "read", fill.path);
    }
  });
  // The snapshot may no longer have that data, and can then be sent in another way.
  if (failure && isDiskDamage(*failure))
    throw Error(fill.subvolume == send.parent ? codes::kParentMissing : codes::kSendFailed, failure->what(), EIO);
  if (failure) throw Error(*failure);
  CommandWriter write(CommandType::kWrite, send.version);
  write.path(fill.path).u64(Attribute::kFileOffset, fill.range.start).add(Attribute::kData, data);
  fill.range.start += data.size();
  return Block::owning(write.finish(), send.version, false);
}

Correction::Correction(SendOptions send, BlockSource kernel)
    : send_(std::move(send)), kernel_(std::move(kernel)), pieces_(send_.version) {}

std::optional<Piece> Correction::next() {
  if (!pieces_.empty()) return pieces_.take();
  if (!files_) {
    begin();
  } else if (healer_) {
    if (!healer_->step(pieces_)) healer_.reset();
  } else if (const std::optional<Block> block = first_ ? std::exchange(first_, std::nullopt) : kernel_()) {
    correct(*block, *files_);
  } else {
    return std::nullopt;
  }
  return pieces_.empty() ? Block{} : pieces_.take();
}

// The kernel goes first: it has the better words for a send that is not allowed, and it holds both subvolumes still.
void Correction::begin() {
  if (!first_ || first_->commands().empty()) {
    first_ = kernel_();
    if (!first_) throw Error(codes::kTruncated, "the stream is empty");
    return;
  }
  if (!check_) check_.emplace(send_);
  if (check_->step()) return;
  files_.emplace(send_, check_->sharedGeneration() + 1);
  if (send_.healParent && send_.parent >= 0) healer_.emplace(send_);
  const Bytes head = first_->commands().substr(0, commandSize(first_->commands().data()));
  pieces_.add(Block::owning(streamHeader(send_.version).append(head), send_.version, true));
  rewriteDamagedRanges(send_, pieces_);
  first_ = Block{first_->memory, first_->commands().substr(head.size()), send_.version, false};
}

// What stays of a block that changes is copied, so that a few bytes cannot hold a whole buffer in a queue.
void Correction::correct(const Block& block, FileCorrector& files) {
  Pieces added(send_.version);
  Bytes rest = block.bytes;
  bool changed = false;
  block.forEach([&](const Command& command) {
    const bool stays = files.review(command, added);
    if (stays && added.empty()) return;
    changed = true;
    const auto before = static_cast<size_t>(command.raw().data() - rest.data());
    pieces_.add(rest.substr(0, before));
    rest.remove_prefix(stays ? before : before + command.raw().size());
    pieces_.addAll(added);
  });
  changed ? pieces_.add(rest) : pieces_.add(block);
  pieces_.add(Block{});
}

BlockSource corrected(const SendOptions& send, BlockSource kernel) {
  return [send, correction = std::make_shared<Correction>(send, std::move(kernel)),
          fill = Fill()]() mutable -> std::optional<Block> {
    while (fill.range.length() == 0) {
      std::optional<Piece> piece = correction->next();
      if (!piece) return std::nullopt;
      if (Block* block = std::get_if<Block>(&*piece)) return std::move(*block);
      fill = std::get<Fill>(std::move(*piece));
    }
    return takeWrite(fill, send);
  };
}

}  // namespace snapferry
