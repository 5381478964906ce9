#include "image/tree/file_copy.h"

#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/sendfile.h>

#include <algorithm>

#include "base/error.h"

namespace snapferry::image {
namespace {

constexpr uint64_t kStepBytes = 8 * kMiB;

// Returns where it ended: early, if the file has shrunk meanwhile.
uint64_t copyRange(int from, int to, const Range& range, const std::string& path, const CopyControl& control) {
  auto offset = static_cast<off_t>(range.offset);
  if (offset > 0) check(::lseek(to, offset, SEEK_SET), "copy", path);
  for (uint64_t left = range.length; left > 0;) {
    control.cancel.throwIfRequested();
    const auto count = static_cast<uint64_t>(
        check(::sendfile(to, from, &offset, static_cast<size_t>(std::min(left, kStepBytes))), "copy", path));
    if (count == 0) break;
    left -= count;
    control.progress += count;
  }
  return static_cast<uint64_t>(offset);
}

void copyData(int from, int to, const Stat& status, const std::string& path, const CopyControl& control) {
  if (control.clone && ::ioctl(to, FICLONE, from) == 0) return;
  uint64_t end = 0;
  for (const Range& range : dataRanges(from, status, path)) {
    end = copyRange(from, to, range, path, control);
    if (end < range.offset + range.length) return;
  }
  if (end < static_cast<uint64_t>(status.st_size)) check(::ftruncate(to, status.st_size), "copy", path);
}

}  // namespace

bool copyEntry(const Directory& directory, const Entry& entry, gid_t group, const CopyControl& control) {
  const std::string path = directory.path + entry.name;
  const int target = directory.target.get();
  const char* name = entry.name.c_str();
  // What the new file is known to be like saves most calls that would set it.
  Entry made;
  made.name = entry.name;
  made.status.st_mode = entry.status.st_mode & (S_IFMT | ACCESSPERMS);
  made.status.st_uid = ::geteuid();
  made.status.st_gid = group;
  made.status.st_mtim.tv_nsec = UTIME_NOW;
  if (S_ISREG(entry.status.st_mode)) {
    const Fd from = openForReading(directory.source.get(), entry.name, path);
    if (!from) return false;
    // The name may have gone to a new file since it was listed, and the length must be that file's.
    const Stat status = statOf(from.get());
    if (!S_ISREG(status.st_mode)) return false;
    const Fd to(check(::openat(target, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, made.status.st_mode & ALLPERMS),
                      "copy", path));
    copyData(from.get(), to.get(), status, path, control);
  } else if (S_ISLNK(entry.status.st_mode)) {
    check(::symlinkat(entry.linkTarget.c_str(), target, name), "copy", path);
  } else {
    check(::mknodat(target, name, made.status.st_mode, entry.status.st_rdev), "copy", path);
  }
  applyMetadata(target, made, entry, path);
  return true;
}

}  // namespace snapferry::image
