#include "receiver/files/writeback.h"

#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

namespace snapferry {
namespace {

constexpr size_t kFilesInFlight = 8;

// What has reached the disk leaves the page cache, so that a backup does not push out what others need.
void startAndForget(Fd& file) {
  Writeback::startNow(file.get());
  ::posix_fadvise(file.get(), 0, 0, POSIX_FADV_DONTNEED);
}

// fsync would write a log, which costs as much as a commit. Asking for a file's extents only waits for them.
void awaitExtents(int file) {
  fiemap request{};
  request.fm_length = 1;
  request.fm_flags = FIEMAP_FLAG_SYNC;
  check(::ioctl(file, FS_IOC_FIEMAP, &request), "flush the data to disk");
}

}  // namespace

void Writeback::start(int fd) {
  const std::lock_guard lock(mutex_);
  if (!queue_) queue_.emplace(kFilesInFlight, startAndForget);
  queue_->push(duplicate(fd));
}

void Writeback::note(int fd) {
  const std::lock_guard lock(mutex_);
  tooMany_ = tooMany_ || noted_.size() >= allowance_.each();
  tooMany_ ? noted_.clear() : noted_.push_back(duplicate(fd));
}

bool Writeback::finish() {
  const std::lock_guard lock(mutex_);
  for (const Fd& file : noted_) startNow(file.get());
  for (const Fd& file : noted_) awaitExtents(file.get());
  noted_.clear();
  return !tooMany_;
}

}  // namespace snapferry
