#pragma once

#include <memory>
#include <string>

#include "base/bytes.h"

namespace snapferry {

// Each object keeps its working memory between calls, and belongs to one thread.

class ZstdDecoder {
 public:
  ZstdDecoder();
  // Decodes the first frame, ignores what follows it, and returns the size written.
  size_t decode(Bytes input, char* into, size_t capacity);
  // Goes on with a series of frames that arrives in any pieces. Consumes from `input`, and returns the size written.
  size_t decodeSome(Bytes& input, char* into, size_t capacity);

 private:
  std::unique_ptr<void, size_t (*)(void*)> context_;
};

class ZstdEncoder {
 public:
  ZstdEncoder();
  // Writes one frame and returns its size, or 0 if it does not fit.
  size_t encode(Bytes input, char* into, size_t capacity, int level);

 private:
  std::unique_ptr<void, size_t (*)(void*)> context_;
};

}  // namespace snapferry
