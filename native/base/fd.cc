#include "base/fd.h"

#include <dirent.h>

#include <array>
#include <memory>

#include "base/error.h"

namespace snapferry {

Fd duplicate(int fd) { return Fd(check(::fcntl(fd, F_DUPFD_CLOEXEC, 3), "duplicate a descriptor")); }

Fd openDirectory(int parent, const std::string& name) {
  return Fd(check(::openat(parent, name.c_str(), kDirectoryFlags), "open the directory", name));
}

Stat statOf(int fd) {
  Stat status{};
  check(readStatus(fd, "", &status, AT_EMPTY_PATH), "inspect a file");
  return status;
}

void putTimesBack(int fd, const Stat& before, Bytes path) {
  check(writeTimes(fd, nullptr, before.st_atim, before.st_mtim), "keep the times at", path);
}

void forEachName(int directory, const std::function<void(Bytes name, bool mayBeDirectory)>& visit) {
  Fd own = openDirectory(directory, ".");
  const std::unique_ptr<DIR, int (*)(DIR*)> stream(::fdopendir(own.get()), ::closedir);
  if (!stream) throw systemError(errno, "list a directory");
  own.release();
  for (;;) {
    errno = 0;
    const dirent* entry = ::readdir(stream.get());
    if (entry == nullptr) break;
    const Bytes name = entry->d_name;
    if (name != "." && name != "..") visit(name, entry->d_type == DT_DIR || entry->d_type == DT_UNKNOWN);
  }
  if (errno != 0) throw systemError(errno, "list a directory");
}

std::vector<std::string> listDirectory(int directory) {
  std::vector<std::string> names;
  forEachName(directory, [&](Bytes name, bool /*mayBeDirectory*/) { names.emplace_back(name); });
  return names;
}

std::string procPath(int directory, Bytes name) {
  return "/proc/self/fd/" + std::to_string(directory) + "/" + std::string(name);
}

void enlargePipe(int fd) {
  // Refused for what is no pipe and above the user's limit; both cost only speed.
  if (::fcntl(fd, F_GETPIPE_SZ) < static_cast<int>(kMiB)) ::fcntl(fd, F_SETPIPE_SZ, static_cast<int>(kMiB));
}

Pipe makePipe() {
  std::array<int, 2> ends{};
  check(::pipe2(ends.data(), O_CLOEXEC), "create a pipe");
  enlargePipe(ends[0]);
  return {Fd(ends[0]), Fd(ends[1])};
}

void setNonBlocking(int fd) {
  check(::fcntl(fd, F_SETFL, ::fcntl(fd, F_GETFL) | O_NONBLOCK), "make a descriptor non-blocking");
}

}  // namespace snapferry
