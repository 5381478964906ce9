#pragma once

#include <optional>

#include "base/files/file_range.h"
#include "verify/entry_facts.h"

namespace snapferry {

// What a receiver must find at one path of its copy, as the sender read it from the snapshot.
struct Expectation {
  enum class Kind : uint8_t {
    kEntry = 1,  // `facts`, and `digest` of a file's `range` or of a directory's names
    kContent,    // `digest` of a further `range`
    kLink,       // it is the same inode as `sameAs`
    kLast,       // no more follow
  };

  Kind kind = Kind::kLast;
  std::string path;
  std::string sameAs;
  FileRange range;
  std::string digest;
  EntryFacts facts;

  // As a command of the type kExpectation.
  std::string encode() const;
  static Expectation decode(Bytes raw);
};

}  // namespace snapferry
