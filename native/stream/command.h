#pragma once

#include <array>

#include "base/files/file_range.h"
#include "base/status.h"
#include "stream/format.h"

namespace snapferry {

const char* commandName(CommandType type);

// Of a whole command, header included.
uint32_t commandChecksum(Bytes raw);
inline size_t commandSize(const char* header) { return kCommandHeaderSize + load<uint32_t>(header); }
inline CommandType commandType(const char* header) { return load<CommandType>(header + 4); }
inline bool isExpectation(Bytes raw) { return commandType(raw.data()) == CommandType::kExpectation; }
inline uint32_t storedChecksum(const char* header) { return load<uint32_t>(header + 6); }

// A view of one command whose length and checksum were already checked. Getters throw on an attribute that is
// missing or has the wrong size.
class Command {
 public:
  Command(Bytes raw, uint32_t version);

  CommandType type() const { return commandType(raw_.data()); }
  Bytes raw() const { return raw_; }
  uint32_t version() const { return version_; }

  bool has(Attribute attribute) const { return (present_ >> static_cast<unsigned>(attribute) & 1) != 0; }
  Bytes bytes(Attribute attribute) const;
  // For system calls, which would cut the value at a NUL.
  std::string text(Attribute attribute) const;
  Bytes path() const { return bytes(Attribute::kPath); }
  uint64_t u64(Attribute attribute) const { return load<uint64_t>(sized(attribute, 8)); }
  uint32_t u32(Attribute attribute) const { return load<uint32_t>(sized(attribute, 4)); }
  // A position or length in a file; the sum of two cannot overflow.
  uint64_t offset(Attribute attribute) const;
  Uuid uuid(Attribute attribute) const { return Uuid::from(sized(attribute, 16)); }
  FileTime time(Attribute attribute) const;

 private:
  struct Span {
    uint32_t start;
    uint32_t size;
  };

  const char* sized(Attribute attribute, size_t size) const;
  [[noreturn]] void malformed(const std::string& problem) const;

  Bytes raw_;
  uint32_t version_;
  uint32_t present_ = 0;
  std::array<Span, kAttributeCount> spans_;  // only the present ones are set
};

// The part of a file that a write, clone, fallocate or update is about.
FileRange rangeOf(const Command& command);

}  // namespace snapferry
