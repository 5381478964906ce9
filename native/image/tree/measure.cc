#include "image/tree/measure.h"

#include <linux/fs.h>
#include <sys/ioctl.h>

#include <mutex>
#include <unordered_set>

#include "base/error.h"

namespace snapferry::image {
namespace {

constexpr uint64_t kExtentsInInode = 4;
constexpr uint64_t kExtentBytes = 12;
constexpr uint64_t kDirectBlocks = 12;
constexpr off_t kLargestTinyFile = 2048;
constexpr size_t kLongestInlineSymlink = 59;
// Free space comes in pieces, so a file has more extents than its length alone demands.
constexpr uint64_t kBlocksPerExtent = 512;

uint64_t unitsFor(uint64_t amount, uint64_t unit) { return roundUp(amount, unit) / unit; }

uint64_t xattrBlocks(const Entry& entry, const Geometry& geometry) {
  uint64_t bytes = 0;
  for (const auto& [key, value] : entry.xattrs) bytes += 16 + roundUp(key.size(), 4) + roundUp(value.size(), 4);
  return bytes > geometry.inodeXattrBytes ? unitsFor(bytes, geometry.blockSize) : 0;
}

uint64_t directoryBlocks(const std::vector<Entry>& entries, const Geometry& geometry) {
  uint64_t bytes = 36;  // ".", ".." and the checksum
  for (const Entry& entry : entries) bytes += 8 + roundUp(entry.name.size(), 4);
  // A leaf of a hashed directory is half full after a split.
  return bytes <= geometry.blockSize ? 1 : 1 + unitsFor(2 * bytes, geometry.blockSize);
}

void addFile(Usage& usage, const Directory& directory, const Entry& entry, const Geometry& geometry) {
  std::vector<Range> ranges{{0, static_cast<uint64_t>(entry.status.st_size)}};
  if (mayHaveHoles(entry.status)) {
    const std::string path = directory.path + entry.name;
    const Fd file = openForReading(directory.source.get(), entry.name, path);
    if (file) ranges = dataRanges(file.get(), entry.status, path);
  }
  if (entry.status.st_size > 0 && entry.status.st_size <= kLargestTinyFile) {
    ++usage.tinyFiles;
    usage.tinyBytes += static_cast<uint64_t>(entry.status.st_size);
  }
  uint64_t extents = 0;
  for (const Range& range : ranges) {
    const uint64_t end = unitsFor(range.offset + range.length, geometry.blockSize);
    const uint64_t blocks = end - range.offset / geometry.blockSize;
    usage.blocks += blocks;
    usage.dataBytes += range.length;
    extents += unitsFor(blocks, kBlocksPerExtent);
    if (geometry.indirect && end > kDirectBlocks) usage.blocks += 2 + unitsFor(blocks, geometry.blockSize / 4);
  }
  if (extents > kExtentsInInode) usage.blocks += 1 + 2 * extents * kExtentBytes / geometry.blockSize;
}

// A copy would hold the files in the clear, or fail for want of the key.
void refuseEncrypted(const Directory& directory) {
  int flags = 0;
  if (::ioctl(directory.source.get(), FS_IOC_GETFLAGS, &flags) < 0 || (flags & FS_ENCRYPT_FL) == 0) return;
  throw Error(codes::kBadInput, quote(directory.path) + " is encrypted with fscrypt, and must be excluded");
}

}  // namespace

Usage measure(const Tree& tree, const Geometry& geometry, const Cancel& cancel, std::atomic<uint64_t>& progress) {
  std::mutex mutex;
  std::unordered_set<ino_t> linked;
  const auto isFirstName = [&](const Stat& status) {
    if (S_ISDIR(status.st_mode) || status.st_nlink == 1) return true;
    const std::lock_guard lock(mutex);
    return linked.insert(status.st_ino).second;
  };
  Usage total;
  walk(tree, cancel, [&](const Directory& directory) {
    refuseEncrypted(directory);
    const std::vector<Entry> entries = directory.wantedEntries();
    std::vector<std::string> subdirectories;
    Usage usage;
    usage.blocks = directoryBlocks(entries, geometry);
    for (const Entry& entry : entries) {
      if (!isFirstName(entry.status)) continue;
      ++usage.inodes;
      usage.blocks += xattrBlocks(entry, geometry) + (entry.linkTarget.size() > kLongestInlineSymlink ? 1 : 0);
      if (entry.isDirectory()) subdirectories.push_back(entry.name);
      if (S_ISREG(entry.status.st_mode)) addFile(usage, directory, entry, geometry);
    }
    const std::lock_guard lock(mutex);
    total.blocks += usage.blocks;
    total.inodes += usage.inodes;
    total.dataBytes += usage.dataBytes;
    total.tinyFiles += usage.tinyFiles;
    total.tinyBytes += usage.tinyBytes;
    progress += usage.dataBytes;
    return subdirectories;
  });
  return total;
}

}  // namespace snapferry::image
