#pragma once

#include <sys/uio.h>

#include <memory>
#include <vector>

#include "btrfs/snapshots/send_options.h"
#include "stream/block.h"

namespace snapferry {

// A stretch of a stream that is laid out in memory, with gaps where file data is still to be read.
struct Draft {
  enum class Method : uint8_t {
    kCached,   // short ranges, which the kernel can fetch many at a time
    kDirect,   // long ones, past the page cache
    kEncoded,  // a compressed extent as it is stored
  };

  // One range of one file.
  struct Read {
    FileId file;
    FileRange range;
    Method method;
    std::vector<iovec> gaps;
  };

  std::vector<Block> blocks;
  std::vector<Read> reads;
  std::vector<char*> unsealed;  // the commands with a gap, which have no checksum yet
  size_t bytes = 0;
  bool endsStream = false;

  // After a direct read's last gap there must be room up to the end of its sector.
  void complete(const SendOptions& send, uint64_t tree, size_t sectorSize);
};

}  // namespace snapferry
