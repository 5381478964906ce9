#include "btrfs/inode.h"

#include <algorithm>

#include "base/files/beneath.h"
#include "base/sha256.h"
#include "btrfs/abi.h"
#include "btrfs/subvolume.h"

namespace snapferry {
namespace {

bool haveSameItems(int one, int other, const TreeRange& range) {
  const auto digestIn = [&](int fd) {
    Sha256 digest;
    searchTree(fd, range, [&](const TreeItem& item) {
      digest.add(std::to_string(item.key.type) + " " + std::to_string(item.key.offset) + " ");
      digest.add(item.data);
      return true;
    });
    return digest.finishAsHex();
  };
  return digestIn(one) == digestIn(other);
}

}  // namespace

InodeItem InodeItem::parse(const TreeItem& item) {
  InodeItem inode;
  inode.generation = item.field<uint64_t>(offsetof(btrfs_inode_item, generation));
  inode.transid = item.field<uint64_t>(offsetof(btrfs_inode_item, transid));
  inode.size = item.field<uint64_t>(offsetof(btrfs_inode_item, size));
  inode.allocatedBytes = item.field<uint64_t>(offsetof(btrfs_inode_item, nbytes));
  inode.device = item.field<uint64_t>(offsetof(btrfs_inode_item, rdev));
  inode.owner = item.field<uint32_t>(offsetof(btrfs_inode_item, uid));
  inode.group = item.field<uint32_t>(offsetof(btrfs_inode_item, gid));
  inode.accessed = item.timeAt(offsetof(btrfs_inode_item, atime));
  inode.flags = item.field<uint64_t>(offsetof(btrfs_inode_item, flags));
  inode.links = item.field<uint32_t>(offsetof(btrfs_inode_item, nlink));
  inode.mode = item.field<uint32_t>(offsetof(btrfs_inode_item, mode));
  inode.changed = item.timeAt(offsetof(btrfs_inode_item, ctime));
  inode.modified = item.timeAt(offsetof(btrfs_inode_item, mtime));
  return inode;
}

FileExtent FileExtent::parse(const TreeItem& item) {
  using Raw = btrfs_file_extent_item;
  const auto type = item.field<uint8_t>(offsetof(Raw, type));
  FileExtent extent;
  extent.generation = item.field<uint64_t>(offsetof(Raw, generation));
  extent.start = item.key.offset;
  extent.isInline = type == BTRFS_FILE_EXTENT_INLINE;
  extent.isPreallocated = type == BTRFS_FILE_EXTENT_PREALLOC;
  extent.compression = item.field<Compression>(offsetof(Raw, compression));
  extent.decodedBytes = item.field<uint64_t>(offsetof(Raw, ram_bytes));
  if (extent.isInline) {
    extent.length = extent.decodedBytes;
    extent.storedBytes = item.data.size() - offsetof(Raw, disk_bytenr);
  } else {
    extent.length = item.field<uint64_t>(offsetof(Raw, num_bytes));
    extent.storedBytes = item.field<uint64_t>(offsetof(Raw, disk_num_bytes));
    extent.decodedOffset = item.field<uint64_t>(offsetof(Raw, offset));
    extent.address = item.field<uint64_t>(offsetof(Raw, disk_bytenr));
  }
  return extent;
}

Fd openInode(int fd, uint64_t tree, uint64_t inode, uint64_t generation, int flags) {
  constexpr int kHandleWithoutParent = 0x4d;
  constexpr unsigned kHandleBytes = 20;
  alignas(file_handle) std::array<char, sizeof(file_handle) + kHandleBytes> memory{};
  auto* handle = reinterpret_cast<file_handle*>(memory.data());
  handle->handle_bytes = kHandleBytes;
  handle->handle_type = kHandleWithoutParent;
  char* fields = memory.data() + sizeof(file_handle);
  store<uint64_t>(fields, inode);
  store<uint64_t>(fields + 8, tree);
  store<uint32_t>(fields + 16, static_cast<uint32_t>(generation));
  return Fd(::open_by_handle_at(fd, handle, O_RDONLY | O_CLOEXEC | flags));
}

Fd openFile(int fd, uint64_t inode) {
  return openFile(fd, subvolumeId(fd), {inode, readInode(fd, 0, inode).value_or(InodeItem()).generation});
}

Fd openFile(int fd, uint64_t tree, FileId file, int flags) {
  Fd opened = openInode(fd, tree, file.inode, file.generation, flags);
  if (opened) return opened;
  // File handles are not allowed in some containers.
  const std::string path = inodePaths(fd, file.inode).at(0);
  opened = openFileBeneath(fd, path, O_RDONLY | flags);
  if (statOf(opened.get()).st_dev != statOf(fd).st_dev || statOf(opened.get()).st_ino != file.inode)
    throw systemError(EXDEV, "open what a mount hides at", path);
  return opened;
}

std::optional<InodeItem> readInode(int fd, uint64_t tree, uint64_t inode) {
  std::optional<InodeItem> found;
  searchTree(fd, TreeRange::of(tree, inode, BTRFS_INODE_ITEM_KEY), [&](const TreeItem& item) {
    found = InodeItem::parse(item);
    return false;
  });
  return found;
}

std::string directoryPrefix(int fd, uint64_t tree, uint64_t directory) {
  btrfs_ioctl_ino_lookup_args args{};
  args.treeid = tree;
  args.objectid = directory;
  check(::ioctl(fd, BTRFS_IOC_INO_LOOKUP, &args), "find the path of a directory");
  return args.name;
}

std::vector<InodeName> inodeNames(int fd, uint64_t inode) {
  // The ioctl for this returns 4 KiB of names at most, so the references are read directly.
  std::vector<InodeName> names;
  const TreeRange references{0, {inode, BTRFS_INODE_REF_KEY, 0}, {inode, BTRFS_INODE_EXTREF_KEY, UINT64_MAX}};
  if (inode == abi::kRootInode) return names;
  searchTree(fd, references, [&](const TreeItem& item) {
    const bool extended = item.key.type == BTRFS_INODE_EXTREF_KEY;
    const size_t headerSize = extended ? sizeof(btrfs_inode_extref) : sizeof(btrfs_inode_ref);
    for (size_t at = 0; at + headerSize <= item.data.size();) {
      const uint64_t directory = extended ? item.field<uint64_t>(at) : item.key.offset;
      const auto length = item.field<uint16_t>(at + headerSize - sizeof(uint16_t));
      names.push_back({directory, std::string(item.data.substr(at + headerSize, length))});
      at += headerSize + length;
    }
    return true;
  });
  std::sort(names.begin(), names.end());
  return names;
}

std::vector<std::string> inodePaths(int fd, uint64_t inode) {
  if (inode == abi::kRootInode) return {""};
  std::vector<std::string> paths;
  for (const InodeName& name : inodeNames(fd, inode)) paths.push_back(name.path(fd));
  return paths;
}

bool haveSameExtents(int one, int other, uint64_t inode) {
  return haveSameItems(one, other, TreeRange::of(0, inode, BTRFS_EXTENT_DATA_KEY));
}

bool haveSameNamesAndXattrs(int one, int other, uint64_t inode) {
  return haveSameItems(one, other, {0, {inode, BTRFS_INODE_REF_KEY, 0}, {inode, BTRFS_XATTR_ITEM_KEY, UINT64_MAX}});
}

bool InodeScan::step(const std::function<void(const TreeItem&)>& visit) {
  constexpr size_t kItemsInStep = 8192;
  size_t seen = 0;
  bool goesOn = false;
  searchTree(fd_, TreeRange(rest_), [&](const TreeItem& item) {
    goesOn = ++seen > kItemsInStep && item.key.type == BTRFS_INODE_ITEM_KEY;
    if (goesOn) {
      rest_.first = item.key;
    } else {
      visit(item);
    }
    return !goesOn;
  });
  return goesOn;
}

void forEachInodeChangedAfter(int fd, uint64_t tree, uint64_t generation,
                              const std::function<bool(uint64_t inode, const InodeItem&)>& visit) {
  TreeRange range = TreeRange::ofFiles(generation + 1);
  range.tree = tree;
  searchTree(fd, range, [&](const TreeItem& item) {
    if (item.key.type != BTRFS_INODE_ITEM_KEY) return true;
    const InodeItem inode = InodeItem::parse(item);
    return inode.transid <= generation || inode.links == 0 || visit(item.key.object, inode);
  });
}

}  // namespace snapferry
