#pragma once

#include <cstdint>

#include "base/bytes.h"

namespace snapferry {

// A stream is this magic, a u32 version and commands. A command is a u32 payload length, a u16 type, a u32 CRC
// and attributes. An attribute is a u16 type, a u16 length and a value; from version 2 DATA has no length and
// runs to the end of its command.
inline constexpr Bytes kStreamMagic{"btrfs-stream\0", 13};
inline constexpr size_t kStreamHeaderSize = 17;
inline constexpr size_t kCommandHeaderSize = 10;
inline constexpr size_t kAttributeHeaderSize = 4;
inline constexpr uint32_t kHighestStreamVersion = 2;

// The kernel's largest command is under 200 KiB.
inline constexpr size_t kMaxPayloadSize = kMiB;

enum class CommandType : uint16_t {
  kSubvol = 1,
  kSnapshot,
  kMkfile,
  kMkdir,
  kMknod,
  kMkfifo,
  kMksock,
  kSymlink,
  kRename,
  kLink,
  kUnlink,
  kRmdir,
  kSetXattr,
  kRemoveXattr,
  kWrite,
  kClone,
  kTruncate,
  kChmod,
  kChown,
  kUtimes,
  kEnd,
  kUpdateExtent,
  kFallocate,
  kFileattr,
  kEncodedWrite,
  // Ours, between a sender and a receiver that both verify. It is never stored. See verify/expectation.h.
  kExpectation = 0x4653,
};

enum class Attribute : uint16_t {
  kUuid = 1,
  kCtransid,
  kIno,
  kSize,
  kMode,
  kUid,
  kGid,
  kRdev,
  kCtime,
  kMtime,
  kAtime,
  kOtime,
  kXattrName,
  kXattrData,
  kPath,
  kPathTo,
  kPathLink,
  kFileOffset,
  kData,
  kCloneUuid,
  kCloneCtransid,
  kClonePath,
  kCloneOffset,
  kCloneLen,
  kFallocateMode,
  kFileattr,
  kUnencodedFileLen,
  kUnencodedLen,
  kUnencodedOffset,
  kCompression,
  kEncryption,
};
inline constexpr size_t kAttributeCount = 32;

inline CommandType lastCommandType(uint32_t version) {
  return version == 1 ? CommandType::kUpdateExtent : CommandType::kEncodedWrite;
}
inline bool startsSubvolume(CommandType type) { return type == CommandType::kSubvol || type == CommandType::kSnapshot; }
inline bool createsInode(CommandType type) { return type >= CommandType::kMkfile && type <= CommandType::kSymlink; }
inline bool changesNames(CommandType type) { return type >= CommandType::kMkfile && type <= CommandType::kRmdir; }
inline bool writesContent(CommandType type) {
  return type == CommandType::kWrite || type == CommandType::kEncodedWrite || type == CommandType::kClone ||
         type == CommandType::kFallocate || type == CommandType::kTruncate;
}

}  // namespace snapferry
