#pragma once

#include "correction/file_corrector.h"
#include "correction/parent_check.h"
#include "correction/parent_healer.h"

namespace snapferry {

// Turns the kernel's stream, with or without file data, into one from which any receiver builds the snapshot.
// Where nothing needs correcting, the bytes stay the kernel's.
class Correction {
 public:
  Correction(SendOptions send, BlockSource kernel);

  // Nothing at the end. An empty block shows that the work goes on.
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

// The corrected stream as blocks, from a kernel's send with file data.
BlockSource corrected(const SendOptions& send, BlockSource kernel);

}  // namespace snapferry
