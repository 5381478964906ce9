#include "stream/command.h"

#include "base/error.h"
#include "stream/codecs/crc32c.h"

namespace snapferry {
namespace {

std::string attributeLabel(Attribute attribute) { return "attribute " + std::to_string(static_cast<int>(attribute)); }

}  // namespace

const char* commandName(CommandType type) {
  static constexpr std::array<const char*, 26> kNames{
      "unknown",      "subvol",        "snapshot",  "mkfile",   "mkdir",        "mknod", "mkfifo",
      "mksock",       "symlink",       "rename",    "link",     "unlink",       "rmdir", "set_xattr",
      "remove_xattr", "write",         "clone",     "truncate", "chmod",        "chown", "utimes",
      "end",          "update_extent", "fallocate", "fileattr", "encoded_write"};
  const auto index = static_cast<size_t>(type);
  return kNames[index < kNames.size() ? index : 0];
}

uint32_t commandChecksum(Bytes raw) {
  std::array<char, kCommandHeaderSize> header{};
  std::memcpy(header.data(), raw.data(), kCommandHeaderSize - sizeof(uint32_t));
  return crc32c(crc32c(0, {header.data(), header.size()}), raw.substr(kCommandHeaderSize));
}

Command::Command(Bytes raw, uint32_t version) : raw_(raw), version_(version) {
  for (size_t at = kCommandHeaderSize; at < raw.size();) {
    if (raw.size() - at < 2) malformed("ends inside an attribute");
    const auto type = load<uint16_t>(raw.data() + at);
    if (type == 0 || type >= kAttributeCount) malformed("has the unknown " + attributeLabel(Attribute{type}));
    at += 2;
    size_t size = raw.size() - at;
    if (version == 1 || Attribute{type} != Attribute::kData) {
      if (size < 2) malformed("ends inside an attribute");
      size = load<uint16_t>(raw.data() + at);
      at += 2;
      if (size > raw.size() - at) malformed("has an attribute longer than the command");
    }
    spans_[type] = {static_cast<uint32_t>(at), static_cast<uint32_t>(size)};
    present_ |= 1U << type;
    at += size;
  }
}

Bytes Command::bytes(Attribute attribute) const {
  if (!has(attribute)) malformed("lacks " + attributeLabel(attribute));
  const Span& span = spans_[static_cast<size_t>(attribute)];
  return {raw_.data() + span.start, span.size};
}

std::string Command::text(Attribute attribute) const {
  const Bytes value = bytes(attribute);
  if (value.find('\0') != Bytes::npos) malformed("has a NUL byte in " + attributeLabel(attribute));
  return std::string(value);
}

uint64_t Command::offset(Attribute attribute) const {
  const uint64_t value = u64(attribute);
  if (value > INT64_MAX) malformed("has an impossible offset or length in " + attributeLabel(attribute));
  return value;
}

FileTime Command::time(Attribute attribute) const {
  const char* value = sized(attribute, 12);
  const auto nanoseconds = load<uint32_t>(value + 8);
  if (nanoseconds > 999'999'999) malformed("has an impossible time");
  FileTime time{};
  time.tv_sec = load<int64_t>(value);
  time.tv_nsec = nanoseconds;
  return time;
}

FileRange rangeOf(const Command& command) {
  const uint64_t start = command.offset(Attribute::kFileOffset);
  switch (command.type()) {
    case CommandType::kWrite: return {start, start + command.bytes(Attribute::kData).size()};
    case CommandType::kEncodedWrite: return {start, start + command.offset(Attribute::kUnencodedFileLen)};
    case CommandType::kClone: return {start, start + command.offset(Attribute::kCloneLen)};
    default: return {start, start + command.offset(Attribute::kSize)};
  }
}

const char* Command::sized(Attribute attribute, size_t size) const {
  const Bytes value = bytes(attribute);
  if (value.size() != size) malformed("has the wrong size for " + attributeLabel(attribute));
  return value.data();
}

void Command::malformed(const std::string& problem) const {
  throw Error(codes::kCorrupt, std::string("the stream is corrupt: a ") + commandName(type()) + " command " + problem);
}

}  // namespace snapferry
