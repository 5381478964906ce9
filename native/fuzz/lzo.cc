#include <cstdlib>

#include "base/error.h"
#include "stream/codecs/codecs.h"

// The first bytes choose the sector size and the decoded length.
extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace snapferry;
  if (size < 3) return 0;
  const uint32_t codec = 3 + load<uint8_t>(data) % 5;
  const size_t length = load<uint16_t>(data + 1) * size_t{3};
  attempt([&] {
    if (decodeExtent(codec, {data + 3, size - 3}, length).size() != length) std::abort();
  });
  return 0;
}
