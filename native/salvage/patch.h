#pragma once

#include "salvage/salvager.h"

namespace snapferry {

// A patch is an incremental stream that gives a subvolume's own identity to a copy of it with some ranges written anew.
// These make its parts, in order.

std::string patchStart(const Uuid& identity, uint64_t ctransid, uint32_t version);

struct PatchPiece {
  Gap place;
  uint64_t fileSize = 0;
  FileTime modified{};
  // For a receiver that does not keep it by itself.
  std::optional<std::string> capability;
  // Either the data, or a subvolume that has it at the same place.
  std::string data;
  Uuid sharedWith;
};
std::string patchPiece(const PatchPiece& piece, uint32_t version);

std::string patchEnd(uint32_t version);

}  // namespace snapferry
