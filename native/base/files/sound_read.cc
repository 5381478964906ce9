#include "base/files/sound_read.h"

#include "base/bytes.h"
#include "base/error.h"
#include "base/fd.h"
#include "base/files/io.h"

namespace snapferry {

size_t readSoundParts(int file, char* into, size_t size, uint64_t offset, FileRanges& lost, const Cancel& cancel) {
  size_t count = 0;
  const std::optional<Error> failure = attempt([&] { count = readAt(file, into, size, offset, "a file"); });
  if (!failure) return count;
  if (failure->number() != EIO) throw Error(*failure);

  // In the page cache, one bad block takes the sound ones of its folio with it.
  ::posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED);
  const std::string self = "/proc/self/fd/" + std::to_string(file);
  const Fd direct(check(::open(self.c_str(), O_RDONLY | O_DIRECT | O_CLOEXEC), "open a damaged file"));
  ::posix_fadvise(direct.get(), 0, 0, POSIX_FADV_RANDOM);
  const auto fileSize = static_cast<uint64_t>(statOf(file).st_size);
  count = static_cast<size_t>(std::min<uint64_t>(size, backBy(fileSize, offset)));
  alignas(kLeastBlock) std::array<char, kLeastBlock> block{};
  for (size_t at = 0; at < count; at += kLeastBlock) {
    cancel.throwIfRequested();
    const size_t wanted = std::min(kLeastBlock, count - at);
    const ssize_t got = ::pread(direct.get(), block.data(), block.size(), static_cast<off_t>(offset + at));
    if (got < 0 && errno != EIO) throw systemError(errno, "read a damaged file");
    if (got < static_cast<ssize_t>(wanted)) {
      block.fill(0);
      lost.add({offset + at, offset + at + wanted});
    }
    std::memcpy(into + at, block.data(), wanted);
  }
  return count;
}

}  // namespace snapferry
