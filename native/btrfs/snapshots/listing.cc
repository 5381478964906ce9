#include "btrfs/snapshots/listing.h"

#include <algorithm>

#include "base/error.h"
#include "btrfs/abi.h"
#include "btrfs/inode.h"
#include "btrfs/tree_search.h"

namespace snapferry {
namespace {

// Where a subvolume is linked. `other` is the child in a ROOT_REF and the parent in a ROOT_BACKREF.
struct RootLink {
  uint64_t other;
  uint64_t directory;
  std::string name;
};

std::vector<RootLink> linksOf(int fd, uint64_t id, uint32_t type) {
  std::vector<RootLink> links;
  searchTree(fd, TreeRange::of(BTRFS_ROOT_TREE_OBJECTID, id, type), [&](const TreeItem& item) {
    links.push_back({item.key.offset, item.field<uint64_t>(offsetof(btrfs_root_ref, dirid)),
                     std::string(item.data.substr(sizeof(btrfs_root_ref)))});
    return true;
  });
  return links;
}

// Each under its link's name. Those that have just been deleted are left out.
std::vector<NamedSubvolume> linkedSubvolumes(int fd, std::vector<RootLink> links) {
  std::vector<uint64_t> ids;
  ids.reserve(links.size());
  for (const RootLink& link : links) ids.push_back(link.other);
  std::vector<NamedSubvolume> found;
  size_t index = 0;
  for (const std::optional<SubvolumeInfo>& info : subvolumeInfosById(fd, ids)) {
    if (info) found.push_back({std::move(links[index].name), *info});
    ++index;
  }
  return found;
}

std::vector<NamedSubvolume> subvolumesByOpening(int directory) {
  std::vector<NamedSubvolume> found;
  for (std::string& name : listDirectory(directory)) {
    const Fd child(::openat(directory, name.c_str(), kDirectoryFlags));
    if (child && isSubvolumeRoot(child.get())) found.push_back({std::move(name), subvolumeInfo(child.get())});
  }
  return found;
}

}  // namespace

std::vector<NamedSubvolume> subvolumesIn(int directory) {
  std::vector<RootLink> links;
  try {
    links = linksOf(directory, subvolumeId(directory), BTRFS_ROOT_REF_KEY);
  } catch (const Error& error) {
    if (error.number() != EPERM) throw;
    return subvolumesByOpening(directory);
  }
  const uint64_t inode = statOf(directory).st_ino;
  const auto isElsewhere = [inode](const RootLink& link) { return link.directory != inode; };
  links.erase(std::remove_if(links.begin(), links.end(), isElsewhere), links.end());
  return linkedSubvolumes(directory, std::move(links));
}

std::vector<NamedSubvolume> subvolumesNestedIn(int fd, uint64_t id) {
  std::vector<RootLink> links = linksOf(fd, id, BTRFS_ROOT_REF_KEY);
  uint64_t lastDirectory = 0;
  std::string lastPrefix;
  for (RootLink& link : links) {
    if (link.directory != lastDirectory) lastPrefix = directoryPrefix(fd, id, link.directory);
    lastDirectory = link.directory;
    link.name.insert(0, lastPrefix);
  }
  return linkedSubvolumes(fd, std::move(links));
}

std::vector<uint64_t> subvolumesWithUuid(int fd, const Uuid& uuid) {
  std::vector<uint64_t> ids;
  for (const uint32_t type : {BTRFS_UUID_KEY_RECEIVED_SUBVOL, BTRFS_UUID_KEY_SUBVOL}) {
    const TreeKey key{load<uint64_t>(uuid.raw.data()), type, load<uint64_t>(uuid.raw.data() + 8)};
    searchTree(fd, {BTRFS_UUID_TREE_OBJECTID, key, key}, [&](const TreeItem& item) {
      for (size_t at = 0; at < item.data.size(); at += sizeof(uint64_t)) ids.push_back(item.field<uint64_t>(at));
      return false;
    });
  }
  return ids;
}

std::optional<std::string> subvolumePath(int fd, uint64_t id) {
  std::string path;
  while (id != BTRFS_FS_TREE_OBJECTID) {
    const std::vector<RootLink> links = linksOf(fd, id, BTRFS_ROOT_BACKREF_KEY);
    if (links.empty()) return std::nullopt;
    const RootLink& link = links.front();
    path.insert(0, directoryPrefix(fd, link.other, link.directory) + link.name + (path.empty() ? "" : "/"));
    id = link.other;
  }
  return path;
}

Fd openSubvolumeById(int fd, uint64_t id) {
  const std::optional<InodeItem> root = readInode(fd, id, abi::kRootInode);
  return root ? openInode(fd, id, abi::kRootInode, root->generation) : Fd();
}

}  // namespace snapferry
