#include "image/tree/remove.h"

#include <linux/fs.h>
#include <sys/ioctl.h>

#include "base/error.h"
#include "btrfs/abi.h"

namespace snapferry::image {
namespace {

void allowChanges(int fd) {
  constexpr int kGuards = FS_IMMUTABLE_FL | FS_APPEND_FL;
  int flags = 0;
  if (::ioctl(fd, FS_IOC_GETFLAGS, &flags) < 0 || (flags & kGuards) == 0) return;
  flags &= ~kGuards;
  check(::ioctl(fd, FS_IOC_SETFLAGS, &flags), "clear the immutable flag of a copy");
}

Stat statusOf(int directory, const std::string& name, const std::string& path) {
  Stat status{};
  check(readStatus(directory, name.c_str(), &status, AT_SYMLINK_NOFOLLOW), "examine", path);
  return status;
}

// `current` goes down with the walk and comes back, so that a deep tree needs no more descriptors than a flat one.
void removeFrom(Fd& current, const std::string& name, const std::string& path, const Cancel& cancel) {
  cancel.throwIfRequested();
  const Stat status = statusOf(current.get(), name, path);
  const bool isDirectory = S_ISDIR(status.st_mode);
  if (isDirectory && status.st_ino != abi::kPlaceholderInode) {
    if (status.st_dev != statOf(current.get()).st_dev) throw systemError(EXDEV, "remove the copy of", path);
    current = openDirectory(current.get(), name);
    allowChanges(current.get());
    const std::string prefix = path + "/";
    for (const std::string& child : listDirectory(current.get())) removeFrom(current, child, prefix + child, cancel);
    current = openDirectory(current.get(), "..");
  }
  const int directory = current.get();
  const int flags = isDirectory ? AT_REMOVEDIR : 0;
  if (::unlinkat(directory, name.c_str(), flags) == 0) return;
  if (errno == EPERM) {
    allowChanges(directory);
    if (S_ISREG(status.st_mode)) allowChanges(openForReading(directory, name, path).get());
  }
  check(::unlinkat(directory, name.c_str(), flags), "remove the copy of", path);
}

}  // namespace

void removeEntry(int directory, const std::string& name, const std::string& path, const Cancel& cancel) {
  Fd current = duplicate(directory);
  removeFrom(current, name, path, cancel);
}

void keepingTimes(int directory, const std::function<void()>& change) {
  const Stat before = statOf(directory);
  change();
  if (sameTime(before.st_mtim, statOf(directory).st_mtim)) return;
  check(writeTimes(directory, nullptr, before.st_atim, before.st_mtim), "set the times of a directory");
}

void removeExcluded(const Tree& tree, const Cancel& cancel) {
  if (tree.excludes.empty()) return;
  walk(tree, cancel, [&](const Directory& directory) {
    const int fd = directory.source.get();
    std::vector<std::string> subdirectories;
    keepingTimes(fd, [&] {
      for (const std::string& name : listDirectory(fd)) {
        if (directory.excludes.matches(name)) {
          removeEntry(fd, name, directory.path + name, cancel);
        } else if (!directory.excludes.inside(name).empty()) {
          const Stat status = statusOf(fd, name, directory.path + name);
          if (S_ISDIR(status.st_mode) && status.st_ino != abi::kPlaceholderInode) subdirectories.push_back(name);
        }
      }
    });
    return subdirectories;
  });
}

}  // namespace snapferry::image
