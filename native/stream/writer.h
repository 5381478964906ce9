#pragma once

#include <string>

#include "stream/command.h"

namespace snapferry {

std::string streamHeader(uint32_t version);

// Builds one command. DATA must be added last.
class CommandWriter {
 public:
  CommandWriter(CommandType type, uint32_t version);

  CommandWriter& add(Attribute attribute, Bytes value);
  CommandWriter& path(Bytes value) { return add(Attribute::kPath, value); }
  CommandWriter& u64(Attribute attribute, uint64_t value);
  CommandWriter& u32(Attribute attribute, uint32_t value);
  CommandWriter& time(Attribute attribute, FileTime value);

  // The command with its length and checksum.
  std::string finish();
  // Only what precedes `size` bytes of DATA. Once they follow it, `sealCommand` completes the command.
  std::string upToData(size_t size);

 private:
  std::string raw_;
  uint32_t version_;
};

// Stores the checksum of a command that is otherwise whole.
void sealCommand(char* command);

// Sets all the times of `path` to one.
std::string timesCommand(Bytes path, FileTime time, uint32_t version);

std::string capabilityCommand(Bytes path, Bytes capability, uint32_t version);

// Needs version 2.
std::string punchCommand(Bytes path, FileRange range);

// Goes before a write over data that cannot be read. The kernel would read it first to fill a page.
std::string discardCommand(Bytes path, FileRange range, uint64_t fileSize, uint32_t version);

// The same command with one attribute's value replaced.
std::string withAttribute(const Command& command, Attribute attribute, Bytes value);

}  // namespace snapferry
