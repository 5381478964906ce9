#include "salvage/ranges.h"

#include "base/files/beneath.h"
#include "base/files/sound_read.h"
#include "base/files/xattr.h"
#include "btrfs/abi.h"
#include "btrfs/filesystem/block_checksum.h"
#include "btrfs/filesystem/filesystem.h"
#include "btrfs/inode.h"

namespace snapferry {
namespace {

constexpr uint64_t kLongestExtent = 128 * kMiB;
constexpr uint16_t kChecksumTypes = 4;

// Of whole sectors at these addresses. It is short if any has none.
std::string checksumsAt(int fd, FileRange addresses, const FilesystemInfo& filesystem) {
  const uint64_t sector = filesystem.sectorSize;
  const uint64_t longestItem = filesystem.nodeSize / filesystem.checksumSize * sector;
  const auto key = [](uint64_t address) { return TreeKey{BTRFS_EXTENT_CSUM_OBJECTID, BTRFS_EXTENT_CSUM_KEY, address}; };
  const TreeRange items{BTRFS_CSUM_TREE_OBJECTID, key(backBy(addresses.start, longestItem)), key(addresses.end - 1)};
  std::string checksums;
  searchTree(fd, items, [&](const TreeItem& item) {
    const uint64_t start = std::max(item.key.offset, addresses.start);
    const uint64_t end = std::min(item.key.offset + item.data.size() / filesystem.checksumSize * sector, addresses.end);
    const auto bytesFor = [&](uint64_t length) {
      return static_cast<size_t>(length / sector * filesystem.checksumSize);
    };
    if (start < end) checksums += item.data.substr(bytesFor(start - item.key.offset), bytesFor(end - start));
    return true;
  });
  return checksums;
}

std::string checksumsOf(int file, FileRange range, const FilesystemInfo& filesystem) {
  const uint64_t inode = statOf(file).st_ino;
  if (range.start % filesystem.sectorSize != 0) return {};
  range.end = roundUp(range.end, filesystem.sectorSize);
  const TreeRange extents{0,
                          {inode, BTRFS_EXTENT_DATA_KEY, backBy(range.start, kLongestExtent)},
                          {inode, BTRFS_EXTENT_DATA_KEY, range.end - 1}};
  std::string checksums;
  searchTree(file, extents, [&](const TreeItem& item) {
    const FileExtent extent = FileExtent::parse(item);
    const uint64_t start = std::max(extent.start, range.start);
    const uint64_t end = std::min(extent.start + extent.length, range.end);
    const uint64_t address = extent.address + extent.decodedOffset + (start - extent.start);
    if (start < end && extent.hasData() && !extent.isInline && !extent.isCompressed())
      checksums += checksumsAt(file, {address, address + (end - start)}, filesystem);
    return true;
  });
  return checksums.size() == range.length() / filesystem.sectorSize * filesystem.checksumSize ? checksums : "";
}

}  // namespace

std::optional<RangeFacts> examineRange(int subvolume, const Gap& place, bool withData, const Cancel& cancel) {
  std::optional<RangeFacts> found;
  const std::optional<Error> failure = attempt([&] {
    const Fd file = openFileBeneath(subvolume, place.path);
    const Stat status = statOf(file.get());
    const auto size = static_cast<uint64_t>(status.st_size);
    if (size < place.range.end) return;
    const FilesystemInfo filesystem = filesystemInfo(file.get());
    RangeFacts facts{size, status.st_mtim,       readXattr(file.get(), kCapability, place.path), {},
                     {},   filesystem.sectorSize};
    if (withData) {
      std::string data(static_cast<size_t>(place.range.length()), '\0');
      FileRanges lost;
      const size_t count = readSoundParts(file.get(), data.data(), data.size(), place.range.start, lost, cancel);
      if (lost.empty() && count == data.size()) facts.data = std::move(data);
    } else {
      facts.checksums = checksumsOf(file.get(), place.range, filesystem);
    }
    found = std::move(facts);
  });
  const bool isAbsent = failure && (failure->number() == ENOENT || failure->number() == ENOTDIR ||
                                    failure->is(codes::kUnsafe) || isDiskDamage(*failure));
  if (failure && !isAbsent) throw Error(*failure);
  return found;
}

bool hasChecksums(Bytes data, Bytes checksums, uint32_t sectorSize) {
  if (sectorSize < kLeastBlock || sectorSize > 64 * kKiB || checksums.empty()) return false;
  // A file's last sector is stored with zeros after its end.
  std::string sectors(data);
  sectors.resize(static_cast<size_t>(roundUp(data.size(), sectorSize)));
  for (uint16_t type = 0; type < kChecksumTypes; ++type) {
    std::string computed;
    for (size_t at = 0; at < sectors.size() && startsWith(checksums, computed); at += sectorSize)
      computed += blockChecksum(type, Bytes(sectors).substr(at, sectorSize));
    if (computed == checksums) return true;
  }
  return false;
}

}  // namespace snapferry
