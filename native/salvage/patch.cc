#include "salvage/patch.h"

#include "stream/writer.h"

namespace snapferry {

std::string patchStart(const Uuid& identity, uint64_t ctransid, uint32_t version) {
  return streamHeader(version) + CommandWriter(CommandType::kSnapshot, version)
                                     .path("patched")
                                     .add(Attribute::kUuid, identity.bytes())
                                     .u64(Attribute::kCtransid, ctransid)
                                     .add(Attribute::kCloneUuid, identity.bytes())
                                     .u64(Attribute::kCloneCtransid, ctransid)
                                     .finish();
}

std::string patchPiece(const PatchPiece& piece, uint32_t version) {
  // Version 1 has 16 bits for the length of a write.
  constexpr size_t kWriteBytes = 48 * kKiB;
  const auto& [path, range] = piece.place;
  std::string out = discardCommand(path, range, piece.fileSize, version);
  if (!piece.sharedWith.isNull()) {
    out += CommandWriter(CommandType::kClone, version)
               .path(path)
               .u64(Attribute::kFileOffset, range.start)
               .u64(Attribute::kCloneLen, range.length())
               .add(Attribute::kCloneUuid, piece.sharedWith.bytes())
               .u64(Attribute::kCloneCtransid, 0)
               .add(Attribute::kClonePath, path)
               .u64(Attribute::kCloneOffset, range.start)
               .finish();
  }
  for (size_t at = 0; at < piece.data.size(); at += kWriteBytes) {
    CommandWriter write(CommandType::kWrite, version);
    write.path(path).u64(Attribute::kFileOffset, range.start + at);
    out += write.add(Attribute::kData, Bytes(piece.data).substr(at, kWriteBytes)).finish();
  }
  if (piece.capability) out += capabilityCommand(path, *piece.capability, version);
  return out + timesCommand(path, piece.modified, version);
}

std::string patchEnd(uint32_t version) { return CommandWriter(CommandType::kEnd, version).finish(); }

}  // namespace snapferry
