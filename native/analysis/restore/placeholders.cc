#include "analysis/restore/placeholders.h"

#include <cstdio>

#include "base/files/beneath.h"
#include "btrfs/abi.h"
#include "btrfs/inode.h"

namespace snapferry {

std::vector<std::string> findPlaceholders(int snapshot, const Cancel& cancel) {
  std::vector<std::string> paths;
  searchTree(snapshot, TreeRange::ofFiles(), [&](const TreeItem& item) {
    cancel.throwIfRequested();
    if (item.key.type == BTRFS_DIR_INDEX_KEY &&
        item.field<uint8_t>(offsetof(btrfs_disk_key, type)) == BTRFS_ROOT_ITEM_KEY)
      paths.push_back(directoryPrefix(snapshot, 0, item.key.object).append(item.data.substr(sizeof(btrfs_dir_item))));
    return true;
  });
  return paths;
}

void removePlaceholder(int root, const std::string& path) {
  FolderCache folders(root);
  const auto [folder, name] = folders.locate(path);
  if (statAt(folder, name, path).st_ino != abi::kPlaceholderInode) return;
  const Stat before = statOf(folder);
  check(::unlinkat(folder, name.c_str(), AT_REMOVEDIR), "remove", path);
  putTimesBack(folder, before, path);
}

void makeStandIn(int root, const std::string& path) {
  std::vector<Bytes> parts;
  splitPath(path, parts);
  Fd folder = duplicate(root);
  for (const Bytes part : parts) {
    const std::string name(part);
    const Stat above = statOf(folder.get());
    const bool isNew = ::mkdirat(folder.get(), name.c_str(), 0700) == 0;
    if (!isNew && errno != EEXIST) throw systemError(errno, "create", path);
    Fd next = openStep(folder.get(), part, path);
    if (isNew) {
      check(::fchown(next.get(), above.st_uid, above.st_gid), "set the owner of", path);
      check(::fchmod(next.get(), above.st_mode & ALLPERMS), "set the mode of", path);
      putTimesBack(folder.get(), above, path);
    }
    folder = std::move(next);
  }
}

void moveOver(int from, int to, const std::string& path) {
  FolderCache oldFolders(from);
  FolderCache newFolders(to);
  const auto [oldFolder, name] = oldFolders.locate(path);
  const int newFolder = newFolders.locate(path).first;
  const Stat before = statOf(newFolder);
  check(::renameat(oldFolder, name.c_str(), newFolder, name.c_str()), "move", path);
  putTimesBack(newFolder, before, path);
}

}  // namespace snapferry
