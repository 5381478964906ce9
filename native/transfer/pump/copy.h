#pragma once

#include <atomic>
#include <string>

#include "base/cancel.h"

namespace snapferry {

struct CopySpec {
  int from = -1;
  // -1 only measures.
  int to = -1;
  uint64_t limit = UINT64_MAX;
  uint64_t bytesPerSecond = 0;
  int writeTimeoutMs = -1;
  // SHA-256, for what is stored. Otherwise a fast digest, which tells only whether a stream came out the same again.
  bool sha256 = false;
  // From a file: what its disk cannot give becomes zeros.
  bool pastDamage = false;
};

struct Copied {
  uint64_t bytes = 0;
  std::string digest;
  // False if the limit was reached and the pipe has more.
  bool atEnd = true;
};

// Copies opaque bytes: the parts of an archive.
Copied copyBytes(const CopySpec& spec, const Cancel& cancel, std::atomic<uint64_t>& progress);

}  // namespace snapferry
