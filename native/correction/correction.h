#pragma once

#include "correction/file_corrector.h"
#include "correction/parent_check.h"
#include "correction/parent_healer.h"

namespace snapferry {

// Turns the kernel's stream, with or without file data, into one from which any receiver builds the snapshot.
// Where nothing needs correcting, the bytes stay the kernel's. Each UPDATE_EXTENT that stays becomes a DataRange.
class Correction {
 public:
  Correction(SendOptions send, BlockSource kernel);

  // See PieceSource.
  std::optional<Piece> next();

 private:
  void begin();
  void correct(const Block& block, FileCorrector& files);

  const SendOptions send_;
  BlockSource kernel_;
  Pieces pieces_;
  std::optional<Block> first_;  // held back until the parent is checked and healed
  std::optional<ParentCheck> check_;
  std::optional<ParentHealer> healer_;
  std::optional<FileCorrector> files_;
};

// Takes one WRITE off the front of `fill`.
Block takeWrite(Fill& fill, const SendOptions& send);

// The corrected stream as blocks, from a kernel's send with file data.
BlockSource corrected(const SendOptions& send, BlockSource kernel);

}  // namespace snapferry
