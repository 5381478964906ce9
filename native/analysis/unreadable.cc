#include "analysis/unreadable.h"

#include "base/files/beneath.h"
#include "base/files/io.h"
#include "btrfs/inode.h"

namespace snapferry {

namespace {

void readWholeFile(int fd, Bytes path, std::string& buffer, const Cancel& cancel) {
  for (std::optional<uint64_t> at = nextData(fd, 0, path); at;) {
    cancel.throwIfRequested();
    const size_t count = readAt(fd, buffer.data(), buffer.size(), *at, path);
    at = count < buffer.size() ? std::nullopt : nextData(fd, *at + count, path);
  }
}

}  // namespace

std::vector<std::string> findUnreadableFiles(int snapshot, uint64_t generation, const Cancel& cancel) {
  constexpr size_t kEnough = 5;
  std::vector<std::string> found;
  std::string buffer(kMiB, '\0');
  forEachInodeChangedAfter(snapshot, 0, generation, [&](uint64_t number, const InodeItem& inode) {
    cancel.throwIfRequested();
    if (!S_ISREG(inode.mode)) return true;
    const std::string path = inodePaths(snapshot, number).at(0);
    const std::optional<Error> failure =
        attempt([&] { readWholeFile(openFileBeneath(snapshot, path).get(), path, buffer, cancel); });
    if (failure && failure->number() == EIO) found.push_back(path);
    return found.size() < kEnough;
  });
  return found;
}

}  // namespace snapferry
