#include "transfer/pump/resume.h"

namespace snapferry {
namespace {

class PrefixSkipper {
 public:
  PrefixSkipper(BlockSource source, StreamPosition checkpoint) : source_(std::move(source)), checkpoint_(checkpoint) {}

  std::optional<Block> operator()() {
    if (rest_) return std::exchange(rest_, std::nullopt);
    std::optional<Block> block = source_();
    if (passed_) return block;
    if (!block) changed();
    if (block->bytes.empty()) return block;
    if (block->startsWithHeader) head_ = block->bytes.substr(0, kStreamHeaderSize);
    Bytes commands = block->commands();
    while (!commands.empty() && position_.offset < checkpoint_.offset) {
      const Bytes raw = commands.substr(0, commandSize(commands.data()));
      if (position_.offset == kStreamHeaderSize) head_ += raw;
      position_.advance(raw);
      commands.remove_prefix(raw.size());
    }
    if (position_.offset < checkpoint_.offset) return Block{};
    if (position_.offset != checkpoint_.offset || position_.digest != checkpoint_.digest) changed();
    passed_ = true;
    rest_ = Block{block->memory, commands, block->version, false};
    return Block::owning(head_, block->version, true);
  }

 private:
  [[noreturn]] static void changed() {
    throw Error(codes::kStreamChanged, "the stream is no longer the one that the checkpoint was made from");
  }

  BlockSource source_;
  StreamPosition checkpoint_;
  StreamPosition position_;
  std::string head_;
  std::optional<Block> rest_;
  bool passed_ = false;
};

class Succession {
 public:
  Succession(BlockSource first, Successor successor) : source_(std::move(first)), successor_(std::move(successor)) {}

  std::optional<Block> operator()() {
    std::optional<Block> block;
    if (const std::optional<Error> failure = attempt([&] { block = source_(); })) {
      if (++failuresInARow_ > kMostFailuresInARow) throw Error(*failure);
      source_ = resumeAt(successor_(*failure), position_);
      return Block{};
    }
    if (!block || block->bytes.empty()) return block;
    if (block->startsWithHeader && std::exchange(hasBegun_, true)) return Block{};
    block->forEachRaw([&](Bytes raw) { position_.advance(raw); });
    failuresInARow_ = 0;
    return block;
  }

 private:
  static constexpr int kMostFailuresInARow = 20;

  BlockSource source_;
  Successor successor_;
  StreamPosition position_;
  bool hasBegun_ = false;
  int failuresInARow_ = 0;
};

}  // namespace

BlockSource resumeAt(BlockSource source, StreamPosition checkpoint) {
  return PrefixSkipper(std::move(source), checkpoint);
}

BlockSource withSuccessors(BlockSource first, Successor successor) {
  return Succession(std::move(first), std::move(successor));
}

}  // namespace snapferry
