#pragma once

#include "stream/reader.h"

namespace snapferry {

// Reads one stream of which stretches may be wrong or missing. It passes on each command that has a right checksum,
// and puts gaps, as salvager.h describes them, in place of the rest.
class ResyncingReader {
 public:
  explicit ResyncingReader(Input& input) : input_(input) {}

  std::optional<Block> next();

 private:
  Bytes ahead();
  void readHeader(std::string& out);
  std::string skipDamage();
  void follow(const Command& command);

  Input& input_;
  std::string buffer_;
  size_t at_ = 0;
  bool inputHasEnded_ = false;
  bool hasEnded_ = false;
  uint32_t version_ = 0;
  // What the last sound command was about, and how far that file's data had come.
  std::string path_;
  uint64_t written_ = 0;
};

}  // namespace snapferry
