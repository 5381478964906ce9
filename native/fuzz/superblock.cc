#include "btrfs/filesystem/superblock.h"

#include <cstdlib>

#include "base/error.h"

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace snapferry;
  std::string block(data, size);
  block.resize(kSuperblockBytes);
  if (parseSuperblock(block).label.size() > 256) std::abort();
  return 0;
}
