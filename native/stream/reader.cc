#include "stream/reader.h"

#include <algorithm>

#include "base/error.h"

namespace snapferry {
namespace {

constexpr size_t kBufferSize = kMiB + 64 * kKiB;
static_assert(kBufferSize >= kMaxPayloadSize + 2 * kCommandHeaderSize);

std::string atByte(uint64_t offset) { return " at byte " + std::to_string(offset); }

[[noreturn]] void notAStream(uint64_t offset) {
  throw Error(codes::kCorrupt, "this is not a btrfs send stream: there is no stream header" + atByte(offset));
}

}  // namespace

StreamReader::StreamReader(Input& input, bool stopAtEnd, bool takesExpectations)
    : input_(input),
      stopAtEnd_(stopAtEnd),
      takesExpectations_(takesExpectations),
      pool_(std::make_shared<BufferPool>(kBufferSize)) {}

std::optional<Block> StreamReader::next() {
  for (;;) {
    if (stopAtEnd_ && version_ != 0 && !insideStream_) return std::nullopt;
    if (std::optional<Block> block = takeBlock()) return block;
    if (fill()) continue;
    if (offset_ == 0 && unread().empty()) throw Error(codes::kTruncated, "the stream is empty");
    if (!insideStream_ && unread().empty()) return std::nullopt;
    if (!insideStream_ && !startsWith(kStreamMagic, unread().substr(0, kStreamMagic.size()))) notAStream(offset_);
    throw Error(codes::kTruncated,
                "the stream is truncated: it stops" + atByte(offset_ + unread().size()) + ", before its end command");
  }
}

std::optional<Block> StreamReader::takeBlock() {
  const Bytes available = unread();
  const bool withHeader = !insideStream_;
  size_t size = 0;
  if (withHeader) {
    if (available.size() < kStreamHeaderSize) return std::nullopt;
    readStreamHeader(available);
    size = kStreamHeaderSize;
  }
  // What precedes a bad command is handed over first, so that salvage and dumps get as far as they can.
  const std::optional<Error> problem = attempt([&] {
    while (insideStream_ && available.size() - size >= kCommandHeaderSize) {
      const char* header = available.data() + size;
      const size_t length = checkedSize(header, offset_ + size);
      if (available.size() - size < length) break;
      if (commandChecksum({header, length}) != storedChecksum(header)) {
        throw Error(codes::kCorrupt, "the stream is corrupt: wrong checksum in the command" + atByte(offset_ + size));
      }
      const bool isKnown = commandType(header) != CommandType{0} && commandType(header) <= lastCommandType(version_);
      if (!isKnown && !(takesExpectations_ && isExpectation({header, length}))) {
        throw Error(codes::kUnsupported, "the stream has the unknown command " +
                                             std::to_string(static_cast<int>(commandType(header))) +
                                             atByte(offset_ + size));
      }
      size += length;
      insideStream_ = commandType(header) != CommandType::kEnd;
    }
  });
  if (size == 0 && problem) throw Error(*problem);
  if (size == 0) return std::nullopt;
  start_ += size;
  offset_ += size;
  return Block{buffer_, available.substr(0, size), version_, withHeader};
}

void StreamReader::readStreamHeader(Bytes header) {
  if (!startsWith(header, kStreamMagic)) notAStream(offset_);
  version_ = load<uint32_t>(header.data() + kStreamMagic.size());
  if (version_ == 0 || version_ > kHighestStreamVersion) {
    throw Error(codes::kUnsupported, "the stream has version " + std::to_string(version_) + "; only 1 and 2 are known");
  }
  insideStream_ = true;
}

size_t StreamReader::checkedSize(const char* header, uint64_t offset) const {
  const auto payload = load<uint32_t>(header);
  if (payload > kMaxPayloadSize) {
    throw Error(codes::kCorrupt, "the stream is corrupt: the command" + atByte(offset) + " has the oversized length " +
                                     std::to_string(payload) + "; the limit is " + std::to_string(kMaxPayloadSize));
  }
  return kCommandHeaderSize + payload;
}

// How much, counted from `start_`, is certain to belong to this stream.
size_t StreamReader::bytesNeeded() const {
  if (!insideStream_) return kStreamHeaderSize;
  if (unread().size() < kCommandHeaderSize) return kCommandHeaderSize;
  const char* header = unread().data();
  return checkedSize(header, offset_) + (commandType(header) == CommandType::kEnd ? 0 : kCommandHeaderSize);
}

bool StreamReader::fill() {
  const size_t needed = bytesNeeded();
  if (capacity_ - start_ < std::max(needed, 32 * kKiB)) {
    std::shared_ptr<char> fresh = pool_->take();
    end_ = unread().copy(fresh.get(), kBufferSize);
    start_ = 0;
    buffer_ = std::move(fresh);
    capacity_ = kBufferSize;
  }
  const size_t count = input_.read(buffer_.get() + end_, (stopAtEnd_ ? start_ + needed : capacity_) - end_);
  end_ += count;
  return count > 0;
}

}  // namespace snapferry
