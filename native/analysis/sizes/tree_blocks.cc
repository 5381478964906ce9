#include "analysis/sizes/tree_blocks.h"

#include <algorithm>

#include "btrfs/abi.h"
#include "btrfs/filesystem/block_checksum.h"
#include "btrfs/filesystem/filesystem.h"
#include "btrfs/filesystem/space.h"
#include "btrfs/filesystem/superblock.h"
#include "btrfs/tree_search.h"

namespace snapferry {
namespace {

// Headers older than Linux 6.2 do not describe tree blocks.
namespace ondisk {
constexpr size_t kChecksumBytes = 32;
constexpr size_t kAddressAt = 48;
constexpr size_t kGenerationAt = 80;
constexpr size_t kCountAt = 96;
constexpr size_t kLevelAt = 100;
constexpr size_t kHeaderBytes = 101;
constexpr size_t kKeyBytes = sizeof(btrfs_disk_key);
constexpr size_t kItemBytes = kKeyBytes + 8;
constexpr size_t kPointerBytes = kKeyBytes + 16;
constexpr uint64_t kStripeBytes = 64 * kKiB;
constexpr off_t kSuperblockAt = 65536;
constexpr size_t kDeviceIdAt = 0xc9;
}  // namespace ondisk

constexpr size_t kDeviceAlignment = 64 * kKiB;

// btrfs does not write through the device's page cache, so that may be stale.
Fd openForDirectReads(const std::string& path) {
  Stat status{};
  check(readStatus(AT_FDCWD, path.c_str(), &status, 0), "read the device", path);
  if (!S_ISBLK(status.st_mode)) throw systemError(ENOTBLK, "read the device", path);
  return Fd(check(::open(path.c_str(), O_RDONLY | O_DIRECT | O_CLOEXEC), "read the device", path));
}

// The kernel remembers the path that a device had when it was mounted, and /dev/root does not last.
std::vector<std::string> presentDevicePaths(int fd) {
  const std::string folder = "/sys/fs/btrfs/" + filesystemInfo(fd).uuid.text() + "/devices";
  const Fd directory(::open(folder.c_str(), kDirectoryFlags));
  std::vector<std::string> paths = directory ? listDirectory(directory.get()) : std::vector<std::string>();
  for (std::string& path : paths) path.insert(0, "/dev/");
  return paths;
}

}  // namespace

void TreeBlock::forEachPointer(const std::function<void(uint64_t)>& visit) const {
  const bool isLeaf = bytes_[ondisk::kLevelAt] == 0;
  const size_t step = isLeaf ? ondisk::kItemBytes : ondisk::kPointerBytes;
  const Bytes body = bytes_.substr(ondisk::kHeaderBytes);
  const size_t count = std::min<size_t>(load<uint32_t>(bytes_.data() + ondisk::kCountAt), body.size() / step);
  for (size_t index = 0; index < count; ++index) {
    const char* entry = body.data() + index * step;
    if (!isLeaf) {
      visit(load<uint64_t>(entry + ondisk::kKeyBytes));
    } else if (load<uint8_t>(entry + offsetof(btrfs_disk_key, type)) == BTRFS_EXTENT_DATA_KEY) {
      const TreeItem item{{}, body.substr(std::min<size_t>(load<uint32_t>(entry + ondisk::kKeyBytes), body.size()))};
      if (item.field<uint8_t>(offsetof(btrfs_file_extent_item, type)) == BTRFS_FILE_EXTENT_INLINE) continue;
      // A hole has no address.
      if (const auto address = item.field<uint64_t>(offsetof(btrfs_file_extent_item, disk_bytenr))) visit(address);
    }
  }
}

TreeBlockReader::TreeBlockReader(int fd)
    : nodeSize_(filesystemInfo(fd).nodeSize), memory_(kMostReadBytes + kDeviceAlignment) {
  readChunks(fd);
  openDevices(fd);
}

char* TreeBlockReader::buffer() {
  return memory_.data() + (kDeviceAlignment - reinterpret_cast<uintptr_t>(memory_.data()) % kDeviceAlignment);
}

void TreeBlockReader::readChunks(int fd) {
  const auto range = TreeRange::of(BTRFS_CHUNK_TREE_OBJECTID, BTRFS_FIRST_CHUNK_TREE_OBJECTID, BTRFS_CHUNK_ITEM_KEY);
  searchTree(fd, range, [&](const TreeItem& item) {
    Chunk chunk{
        item.field<uint64_t>(offsetof(btrfs_chunk, length)), item.field<uint64_t>(offsetof(btrfs_chunk, type)), {}};
    if ((chunk.flags & BTRFS_BLOCK_GROUP_METADATA) == 0) return true;
    for (size_t at = offsetof(btrfs_chunk, stripe); at < item.data.size(); at += sizeof(btrfs_stripe)) {
      chunk.stripes.push_back({item.field<uint64_t>(at + offsetof(btrfs_stripe, devid)),
                               item.field<uint64_t>(at + offsetof(btrfs_stripe, offset))});
    }
    chunks_.emplace(item.key.offset, std::move(chunk));
    return true;
  });
}

void TreeBlockReader::openDevices(int fd) {
  std::optional<Error> firstFailure;
  const auto add = [&](const std::string& path) {
    const std::optional<Error> failure = attempt([&] {
      Fd device = openForDirectReads(path);
      check(::pread(device.get(), buffer(), kSuperblockBytes, ondisk::kSuperblockAt), "read the device", path);
      const Superblock super = parseSuperblock({buffer(), kSuperblockBytes});
      if (!super.hasMagic) throw systemError(ENODEV, "find btrfs on", path);
      checksumType_ = super.checksumType;
      devices_.emplace(load<uint64_t>(buffer() + ondisk::kDeviceIdAt), std::move(device));
    });
    if (!firstFailure) firstFailure = failure;
  };
  for (const std::string& path : presentDevicePaths(fd)) add(path);
  for (const Device& device : readDevices(fd)) {
    if (!device.path.empty() && devices_.count(device.id) == 0) add(device.path);
  }
  if (devices_.empty()) throw firstFailure.value_or(systemError(ENODEV, "find the filesystem's devices"));
}

TreeBlockReader::Copies TreeBlockReader::locate(uint64_t address) const {
  auto found = chunks_.upper_bound(address);
  if (found == chunks_.begin()) return {};
  const auto& [start, chunk] = *--found;
  const uint64_t offset = address - start;
  if (offset >= chunk.length) return {};
  const uint64_t parity = (chunk.flags & BTRFS_BLOCK_GROUP_RAID6) != 0   ? 2
                          : (chunk.flags & BTRFS_BLOCK_GROUP_RAID5) != 0 ? 1
                                                                         : 0;
  const bool isPaired = (chunk.flags & BTRFS_BLOCK_GROUP_RAID10) != 0;
  Copies copies;
  if (parity == 0 && !isPaired && (chunk.flags & BTRFS_BLOCK_GROUP_RAID0) == 0) {
    for (const Stripe& stripe : chunk.stripes) copies.places.push_back({stripe.device, stripe.offset + offset});
    copies.contiguousBytes = chunk.length - offset;
    return copies;
  }
  const uint64_t mirrors = isPaired ? 2 : 1;
  const uint64_t width = backBy(chunk.stripes.size() / mirrors, parity);
  if (width == 0) return {};
  const uint64_t row = offset / ondisk::kStripeBytes / width;
  // Parity moves on by one device with each row.
  const uint64_t column = offset / ondisk::kStripeBytes % width * mirrors + (parity > 0 ? row : 0);
  for (uint64_t mirror = 0; mirror < mirrors; ++mirror) {
    const Stripe& stripe = chunk.stripes[static_cast<size_t>((column + mirror) % chunk.stripes.size())];
    copies.places.push_back(
        {stripe.device, stripe.offset + row * ondisk::kStripeBytes + offset % ondisk::kStripeBytes});
  }
  copies.contiguousBytes = ondisk::kStripeBytes - offset % ondisk::kStripeBytes;
  return copies;
}

bool TreeBlockReader::isSound(Bytes block, uint64_t address, uint8_t level, uint64_t newestGeneration) const {
  return load<uint64_t>(block.data() + ondisk::kAddressAt) == address &&
         load<uint8_t>(block.data() + ondisk::kLevelAt) == level &&
         load<uint64_t>(block.data() + ondisk::kGenerationAt) <= newestGeneration &&
         startsWith(block, blockChecksum(checksumType_, block.substr(ondisk::kChecksumBytes)));
}

TreeBlock TreeBlockReader::read(uint64_t address, uint8_t level, uint64_t newestGeneration, uint64_t readAheadTo) {
  if (address >= bufferedFrom_ && address + nodeSize_ <= bufferedTo_) {
    const Bytes block(buffer() + (address - bufferedFrom_), nodeSize_);
    if (isSound(block, address, level, newestGeneration)) return TreeBlock(block);
  }
  const Copies copies = locate(address);
  const auto length = static_cast<size_t>(
      std::clamp<uint64_t>(std::min(backBy(readAheadTo, address), copies.contiguousBytes), nodeSize_, kMostReadBytes));
  for (const Stripe& place : copies.places) {
    const auto device = devices_.find(place.device);
    if (device == devices_.end()) continue;
    const ssize_t got = ::pread(device->second.get(), buffer(), length, static_cast<off_t>(place.offset));
    bufferedFrom_ = address;
    bufferedTo_ = address + static_cast<uint64_t>(std::max<ssize_t>(got, 0));
    const Bytes block(buffer(), nodeSize_);
    if (address + nodeSize_ <= bufferedTo_ && isSound(block, address, level, newestGeneration)) return TreeBlock(block);
  }
  throw Error(codes::kIncomplete, "the tree block at " + std::to_string(address) + " has changed or cannot be read");
}

}  // namespace snapferry
