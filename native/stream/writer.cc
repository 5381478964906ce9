#include "stream/writer.h"

#include <fcntl.h>

#include "base/error.h"
#include "base/files/xattr.h"

namespace snapferry {

std::string streamHeader(uint32_t version) {
  std::string header(kStreamMagic);
  append(header, version);
  return header;
}

CommandWriter::CommandWriter(CommandType type, uint32_t version) : raw_(kCommandHeaderSize, '\0'), version_(version) {
  store(raw_.data() + 4, type);
}

CommandWriter& CommandWriter::add(Attribute attribute, Bytes value) {
  append(raw_, attribute);
  if (version_ == 1 || attribute != Attribute::kData) {
    if (value.size() > UINT16_MAX) throw Error(codes::kUnsupported, "an attribute is too long for a stream");
    append(raw_, static_cast<uint16_t>(value.size()));
  }
  raw_ += value;
  return *this;
}

CommandWriter& CommandWriter::u64(Attribute attribute, uint64_t value) {
  return add(attribute, {reinterpret_cast<const char*>(&value), sizeof value});
}

CommandWriter& CommandWriter::u32(Attribute attribute, uint32_t value) {
  return add(attribute, {reinterpret_cast<const char*>(&value), sizeof value});
}

CommandWriter& CommandWriter::time(Attribute attribute, FileTime value) {
  std::string encoded;
  append<int64_t>(encoded, value.tv_sec);
  append(encoded, static_cast<uint32_t>(value.tv_nsec));
  return add(attribute, encoded);
}

std::string CommandWriter::finish() {
  store(raw_.data(), static_cast<uint32_t>(raw_.size() - kCommandHeaderSize));
  sealCommand(raw_.data());
  return std::move(raw_);
}

std::string CommandWriter::upToData(size_t size) {
  append(raw_, Attribute::kData);
  if (version_ == 1) append(raw_, static_cast<uint16_t>(size));
  store(raw_.data(), static_cast<uint32_t>(raw_.size() + size - kCommandHeaderSize));
  return std::move(raw_);
}

void sealCommand(char* command) { store(command + 6, commandChecksum({command, commandSize(command)})); }

std::string timesCommand(Bytes path, FileTime time, uint32_t version) {
  CommandWriter times(CommandType::kUtimes, version);
  times.path(path);
  for (const Attribute each : {Attribute::kAtime, Attribute::kMtime, Attribute::kCtime}) times.time(each, time);
  return times.finish();
}

std::string capabilityCommand(Bytes path, Bytes capability, uint32_t version) {
  CommandWriter set(CommandType::kSetXattr, version);
  return set.path(path).add(Attribute::kXattrName, kCapability).add(Attribute::kXattrData, capability).finish();
}

std::string discardCommand(Bytes path, FileRange range, uint64_t fileSize, uint32_t version) {
  if (range.end >= fileSize)
    return CommandWriter(CommandType::kTruncate, version).path(path).u64(Attribute::kSize, range.start).finish();
  return version > 1 ? punchCommand(path, range) : std::string();
}

std::string punchCommand(Bytes path, FileRange range) {
  return CommandWriter(CommandType::kFallocate, 2)
      .path(path)
      .u32(Attribute::kFallocateMode, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)
      .u64(Attribute::kFileOffset, range.start)
      .u64(Attribute::kSize, range.length())
      .finish();
}

std::string withAttribute(const Command& command, Attribute attribute, Bytes value) {
  CommandWriter writer(command.type(), command.version());
  for (uint16_t number = 1; number < kAttributeCount; ++number) {
    const Attribute each{number};
    if (each != Attribute::kData && command.has(each))
      writer.add(each, each == attribute ? value : command.bytes(each));
  }
  if (command.has(Attribute::kData)) writer.add(Attribute::kData, command.bytes(Attribute::kData));
  return writer.finish();
}

}  // namespace snapferry
