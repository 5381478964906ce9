#include "base/status.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <array>
#include <cerrno>

namespace snapferry {
namespace {

bool fitsTimeT(int64_t seconds) { return static_cast<time_t>(seconds) == seconds; }

int readThroughLibc(int directory, const char* name, Stat* status, int flags) {
  struct stat raw {};
  if (::fstatat(directory, name, &raw, flags) < 0) return -1;
  const auto widen = [](timespec time) { return FileTime{time.tv_sec, time.tv_nsec}; };
  *status = {raw.st_dev,         raw.st_ino,         raw.st_mode,       raw.st_nlink,   raw.st_uid,
             raw.st_gid,         raw.st_rdev,        raw.st_size,       raw.st_blksize, raw.st_blocks,
             widen(raw.st_atim), widen(raw.st_mtim), widen(raw.st_ctim)};
  return 0;
}

int writeThroughLibc(int directory, const char* name, FileTime accessed, FileTime modified) {
  if (!fitsTimeT(accessed.tv_sec) || !fitsTimeT(modified.tv_sec)) {
    errno = EOVERFLOW;
    return -1;
  }
  const auto narrow = [](FileTime time) {
    timespec narrowed{};
    narrowed.tv_sec = static_cast<time_t>(time.tv_sec);
    narrowed.tv_nsec = static_cast<long>(time.tv_nsec);
    return narrowed;
  };
  const std::array<timespec, 2> times{narrow(accessed), narrow(modified)};
  return name == nullptr ? ::futimens(directory, times.data())
                         : ::utimensat(directory, name, times.data(), AT_SYMLINK_NOFOLLOW);
}

}  // namespace

#if defined(__LP64__)

int readStatus(int directory, const char* name, Stat* status, int flags) {
  return readThroughLibc(directory, name, status, flags);
}

int writeTimes(int directory, const char* name, FileTime accessed, FileTime modified) {
  return writeThroughLibc(directory, name, accessed, modified);
}

#else

int readStatus(int directory, const char* name, Stat* status, int flags) {
  struct statx raw {};
  if (::syscall(SYS_statx, directory, name, flags | AT_NO_AUTOMOUNT, STATX_BASIC_STATS, &raw) < 0) {
    // Before Linux 4.11.
    return errno == ENOSYS ? readThroughLibc(directory, name, status, flags) : -1;
  }
  const auto widen = [](statx_timestamp time) { return FileTime{time.tv_sec, time.tv_nsec}; };
  *status = {makedev(raw.stx_dev_major, raw.stx_dev_minor),
             raw.stx_ino,
             raw.stx_mode,
             raw.stx_nlink,
             raw.stx_uid,
             raw.stx_gid,
             makedev(raw.stx_rdev_major, raw.stx_rdev_minor),
             static_cast<off_t>(raw.stx_size),
             static_cast<blksize_t>(raw.stx_blksize),
             static_cast<blkcnt_t>(raw.stx_blocks),
             widen(raw.stx_atime),
             widen(raw.stx_mtime),
             widen(raw.stx_ctime)};
  return 0;
}

int writeTimes(int directory, const char* name, FileTime accessed, FileTime modified) {
  // Linux has this call from 5.1 on. Older headers lack its number.
  constexpr long kUtimensatTime64 = 412;
  const std::array<FileTime, 2> times{accessed, modified};
  if (::syscall(kUtimensatTime64, directory, name, times.data(), name == nullptr ? 0 : AT_SYMLINK_NOFOLLOW) == 0)
    return 0;
  return errno == ENOSYS ? writeThroughLibc(directory, name, accessed, modified) : -1;
}

#endif

bool localDate(int64_t seconds, tm& fields) {
  if (fitsTimeT(seconds)) {
    const auto narrowed = static_cast<time_t>(seconds);
    return ::localtime_r(&narrowed, &fields) != nullptr;
  }
  const auto wide = reinterpret_cast<tm* (*)(const int64_t*, tm*)>(::dlsym(RTLD_DEFAULT, "__localtime64_r"));
  return wide != nullptr && wide(&seconds, &fields) != nullptr;
}

}  // namespace snapferry
