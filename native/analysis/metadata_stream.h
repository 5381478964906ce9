#pragma once

#include "transfer/send/kernel_send.h"

namespace snapferry {

// Visits the commands of `send` without its file data, which the kernel then does not read.
template <typename Visit>
void forEachMetadataCommand(SendOptions send, const Cancel& cancel, Visit&& visit) {
  send.noData = true;
  const BlockSource next = kernelSend(send, cancel);
  while (const std::optional<Block> block = next()) block->forEach(visit);
}

}  // namespace snapferry
