#include "base/files/io.h"

#include <poll.h>

#include "base/error.h"

namespace snapferry {
namespace {

void awaitPeer(int fd, short events, const Cancel& cancel, int timeoutMs) {
  if (!cancel.waitFor(fd, events, timeoutMs)) {
    throw Error(codes::kLinkLost, "the other side stalled for " + std::to_string(timeoutMs / 1000) + " s", ETIMEDOUT);
  }
}

Error streamError(std::string_view step) {
  const bool lost = errno == EPIPE || errno == ECONNRESET;
  return systemError(errno, step, {}, lost ? codes::kLinkLost : codes::kSystem);
}

}  // namespace

size_t readSome(int fd, char* into, size_t capacity, const Cancel& cancel, int timeoutMs) {
  for (;;) {
    awaitPeer(fd, POLLIN, cancel, timeoutMs);
    const ssize_t count = ::read(fd, into, capacity);
    if (count >= 0) return static_cast<size_t>(count);
    if (errno != EINTR && errno != EAGAIN) throw streamError("read the stream");
  }
}

size_t readFully(int fd, char* into, size_t size, const Cancel& cancel, int timeoutMs) {
  size_t done = 0;
  while (done < size) {
    const size_t count = readSome(fd, into + done, size - done, cancel, timeoutMs);
    if (count == 0) break;
    done += count;
  }
  return done;
}

void writeFully(int fd, Bytes bytes, const Cancel& cancel, int timeoutMs) {
  while (!bytes.empty()) {
    awaitPeer(fd, POLLOUT, cancel, timeoutMs);
    const ssize_t count = ::write(fd, bytes.data(), bytes.size());
    if (count >= 0) {
      bytes.remove_prefix(static_cast<size_t>(count));
    } else if (errno != EINTR && errno != EAGAIN) {
      throw streamError("write the stream");
    }
  }
}

size_t readAt(int fd, char* into, size_t size, uint64_t offset, Bytes path) {
  size_t done = 0;
  while (done < size) {
    const ssize_t count = check(::pread(fd, into + done, size - done, static_cast<off_t>(offset + done)), "read", path);
    if (count == 0) break;
    done += static_cast<size_t>(count);
  }
  return done;
}

void writeAt(int fd, Bytes bytes, uint64_t offset, Bytes path) {
  while (!bytes.empty()) {
    const auto count =
        static_cast<size_t>(check(::pwrite(fd, bytes.data(), bytes.size(), static_cast<off_t>(offset)), "write", path));
    bytes.remove_prefix(count);
    offset += count;
  }
}

std::optional<uint64_t> nextData(int fd, uint64_t offset, Bytes path) {
  const off_t found = ::lseek(fd, static_cast<off_t>(offset), SEEK_DATA);
  if (found < 0 && errno == ENXIO) return std::nullopt;
  return static_cast<uint64_t>(check(found, "find the data in", path));
}

uint64_t nextHole(int fd, uint64_t offset, Bytes path) {
  return static_cast<uint64_t>(check(::lseek(fd, static_cast<off_t>(offset), SEEK_HOLE), "find the holes in", path));
}

}  // namespace snapferry
