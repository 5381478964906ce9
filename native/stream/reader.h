#pragma once

#include <optional>

#include "base/buffer_pool.h"
#include "stream/block.h"

namespace snapferry {

class Input {
 public:
  virtual ~Input() = default;
  // Returns 0 at the end, and throws if the end is a failure.
  virtual size_t read(char* into, size_t capacity) = 0;
};

// Cuts one or more concatenated streams into blocks, and checks each command's length, type and checksum.
class StreamReader {
 public:
  // With `stopAtEnd` it reads not one byte past the first END, which leaves the rest for another reader.
  explicit StreamReader(Input& input, bool stopAtEnd = false, bool takesExpectations = false);

  // Nothing once the input has ended after an END.
  std::optional<Block> next();

 private:
  std::optional<Block> takeBlock();
  void readStreamHeader(Bytes header);
  size_t checkedSize(const char* header, uint64_t offset) const;
  size_t bytesNeeded() const;
  bool fill();
  Bytes unread() const { return {buffer_.get() + start_, end_ - start_}; }

  Input& input_;
  const bool stopAtEnd_;
  const bool takesExpectations_;
  std::shared_ptr<BufferPool> pool_;
  std::shared_ptr<char> buffer_;
  size_t capacity_ = 0;
  size_t start_ = 0;
  size_t end_ = 0;
  uint64_t offset_ = 0;  // of `start_` in the input
  uint32_t version_ = 0;
  bool insideStream_ = false;
};

}  // namespace snapferry
