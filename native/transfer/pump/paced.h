#pragma once

#include "transfer/pump/pump.h"
#include "transfer/pump/rate_limit.h"

namespace snapferry {

// Slows a source to a rate. Its blocks are cut between commands, so that the flow stays smooth.
class Paced {
 public:
  Paced(BlockSource source, uint64_t bytesPerSecond, const Cancel& cancel)
      : source_(std::move(source)), limit_(bytesPerSecond, cancel) {}

  std::optional<Block> operator()() {
    if (!rest_ || rest_->bytes.empty()) rest_ = source_();
    if (!rest_) return std::nullopt;
    Block block = *rest_;
    const size_t wanted = limit_.slice(block.bytes.size());
    size_t size = block.bytes.size() - block.commands().size();
    while (size < wanted) size += commandSize(block.bytes.data() + size);
    block.bytes = block.bytes.substr(0, size);
    rest_->bytes.remove_prefix(size);
    rest_->startsWithHeader = false;
    limit_.spend(size);
    return block;
  }

 private:
  BlockSource source_;
  RateLimit limit_;
  std::optional<Block> rest_;
};

}  // namespace snapferry
