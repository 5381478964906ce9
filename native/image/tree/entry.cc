#include "image/tree/entry.h"

#include <algorithm>
#include <array>
#include <climits>

#include "base/files/io.h"
#include "base/files/xattr.h"

namespace snapferry::image {
namespace {

Xattrs readXattrs(const std::string& name, const std::string& path) {
  ssize_t size = ::llistxattr(name.c_str(), nullptr, 0);
  if (size == 0 || (size < 0 && (errno == EOPNOTSUPP || errno == ENOENT))) return {};
  std::string names(XATTR_LIST_MAX, '\0');
  size = check(::llistxattr(name.c_str(), names.data(), names.size()), "list the xattrs of", path);
  Xattrs xattrs;
  for (const char* key = names.data(); key < names.data() + size; key += std::strlen(key) + 1) {
    const auto get = [&](char* into, size_t room) { return ::lgetxattr(name.c_str(), key, into, room); };
    if (auto value = readXattrWith(get, path)) xattrs.emplace(key, std::move(*value));
  }
  return xattrs;
}

}  // namespace

bool sameTime(const FileTime& one, const FileTime& other) {
  return one.tv_sec == other.tv_sec && one.tv_nsec == other.tv_nsec;
}

std::optional<Entry> readEntry(int directory, const std::string& name, const std::string& path) {
  Entry entry;
  entry.name = name;
  const std::optional<Error> failure = attempt([&] {
    check(readStatus(directory, name.c_str(), &entry.status, AT_SYMLINK_NOFOLLOW), "examine", path);
    check(::fchdir(directory), "enter the directory of", path);
    entry.xattrs = readXattrs(name, path);
    if (!S_ISLNK(entry.status.st_mode)) return;
    std::array<char, PATH_MAX> target{};
    const ssize_t size = check(::readlinkat(directory, name.c_str(), target.data(), target.size()), "read", path);
    entry.linkTarget.assign(target.data(), static_cast<size_t>(size));
  });
  if (!failure) return entry;
  if (failure->number() == ENOENT) return std::nullopt;
  throw Error(*failure);
}

void applyMetadata(int directory, const Entry& present, const Entry& wanted, const std::string& path) {
  const char* name = present.name.c_str();
  const Stat& status = wanted.status;
  // In this order: a new owner clears set-id bits and capabilities, and an ACL changes the mode.
  const bool newOwner = present.status.st_uid != status.st_uid || present.status.st_gid != status.st_gid;
  if (newOwner) {
    check(::fchownat(directory, name, status.st_uid, status.st_gid, AT_SYMLINK_NOFOLLOW), "set the owner of", path);
  }
  const bool newXattrs = present.xattrs != wanted.xattrs;
  if (newXattrs) {
    check(::fchdir(directory), "enter the directory of", path);
    for (const auto& [key, value] : present.xattrs) {
      if (wanted.xattrs.count(key) > 0 || key == "security.selinux") continue;
      check(::lremovexattr(name, key.c_str()), "remove an xattr of", path);
    }
    for (const auto& [key, value] : wanted.xattrs) {
      check(::lsetxattr(name, key.c_str(), value.data(), value.size(), 0), "set the xattr " + quote(key) + " of", path);
    }
  }
  if (!S_ISLNK(status.st_mode) && (newOwner || newXattrs || present.status.st_mode != status.st_mode)) {
    check(::fchmodat(directory, name, status.st_mode & ALLPERMS, 0), "set the mode of", path);
  }
  if (sameTime(present.status.st_mtim, status.st_mtim)) return;
  check(writeTimes(directory, name, status.st_atim, status.st_mtim), "set the times of", path);
}

Fd openForReading(int directory, const std::string& name, const std::string& path) {
  Fd fd(::openat(directory, name.c_str(), O_RDONLY | O_NOFOLLOW | O_NOATIME | O_NONBLOCK | O_CLOEXEC));
  if (!fd && errno != ENOENT && errno != ELOOP) throw systemError(errno, "open", path);
  return fd;
}

bool mayHaveHoles(const Stat& status) { return status.st_blocks * 512 < status.st_size; }

std::vector<Range> dataRanges(int fd, const Stat& status, const std::string& path) {
  const auto size = static_cast<uint64_t>(status.st_size);
  if (!mayHaveHoles(status)) return {{0, size}};
  std::vector<Range> ranges;
  for (auto start = nextData(fd, 0, path); start && *start < size;) {
    const uint64_t end = std::min(nextHole(fd, *start, path), size);
    ranges.push_back({*start, end - *start});
    start = nextData(fd, end, path);
  }
  return ranges;
}

}  // namespace snapferry::image
