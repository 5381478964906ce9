#include "verify/digests.h"

#include "base/files/beneath.h"
#include "base/files/io.h"
#include "base/sha256.h"
#include "btrfs/abi.h"

namespace snapferry {

std::string contentDigest(int file, FileRange range, Bytes path, const Cancel& cancel) {
  constexpr uint64_t kChunk = 256 * kKiB;
  thread_local std::string buffer(kChunk, '\0');
  Sha256 digest;
  ::posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED);
  for (uint64_t at = range.start; at < range.end;) {
    cancel.throwIfRequested();
    const Bytes chunk(buffer.data(), readAt(file, buffer.data(), std::min(range.end - at, kChunk), at, path));
    if (!allZero(chunk)) {
      digest.add(std::to_string(at) + " ");
      digest.add(chunk);
      at += kChunk;
    } else if (const std::optional<uint64_t> data = nextData(file, at + kChunk, path)) {
      at = *data - (*data - range.start) % kChunk;
    } else {
      break;
    }
  }
  ::posix_fadvise(file, static_cast<off_t>(range.start), static_cast<off_t>(range.length()), POSIX_FADV_DONTNEED);
  return digest.finishAsHex();
}

std::string listingDigest(int directory) {
  std::vector<std::string> names;
  forEachName(directory, [&](Bytes name, bool mayBeDirectory) {
    names.emplace_back(name);
    if (mayBeDirectory && statAt(directory, names.back(), name).st_ino == abi::kPlaceholderInode) names.pop_back();
  });
  std::sort(names.begin(), names.end());
  Sha256 digest;
  for (const std::string& name : names) digest.add(name + "/");
  return digest.finishAsHex();
}

void digestXattrs(EntryFacts& facts) {
  for (auto& [name, value] : facts.xattrs) {
    Sha256 digest;
    digest.add(value);
    value = digest.finishAsHex();
  }
}

}  // namespace snapferry
