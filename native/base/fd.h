#pragma once

#include <fcntl.h>
#include <unistd.h>

#include <functional>
#include <string>
#include <utility>
#include <vector>

#include "base/bytes.h"
#include "base/status.h"

namespace snapferry {

// Owns a file descriptor.
class Fd {
 public:
  Fd() = default;
  explicit Fd(int number) : number_(number) {}
  Fd(Fd&& other) noexcept : number_(other.release()) {}
  Fd& operator=(Fd&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }
  Fd(const Fd&) = delete;
  Fd& operator=(const Fd&) = delete;
  ~Fd() { reset(); }

  int get() const { return number_; }
  explicit operator bool() const { return number_ >= 0; }
  int release() { return std::exchange(number_, -1); }
  void reset() {
    if (number_ >= 0) ::close(release());
  }

 private:
  int number_ = -1;
};

inline constexpr int kDirectoryFlags = O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;

Fd duplicate(int fd);
// `name` is one path component; a symlink is not followed.
Fd openDirectory(int parent, const std::string& name);
Stat statOf(int fd);
// Gives `fd` the atime and mtime that it had `before`. `path` is for the error.
void putTimesBack(int fd, const Stat& before, Bytes path);
void forEachName(int directory, const std::function<void(Bytes name, bool mayBeDirectory)>& visit);
std::vector<std::string> listDirectory(int directory);

// A path to `name` in `directory`, for the calls that have no *at form.
std::string procPath(int directory, Bytes name);

struct Pipe {
  Fd readEnd;
  Fd writeEnd;
};
// As large as the system allows, up to 1 MiB.
Pipe makePipe();
void enlargePipe(int fd);
void setNonBlocking(int fd);

}  // namespace snapferry
