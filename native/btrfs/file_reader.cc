#include "btrfs/file_reader.h"

#include "btrfs/abi.h"
#include "btrfs/subvolume.h"

namespace snapferry {

int FileReader::open(FileId file) {
  if (fd_ && inode_ == file.inode) return fd_.get();
  if (tree_ == 0) tree_ = subvolumeId(root_);
  fd_ = openFile(root_, tree_, file);
  inode_ = file.inode;
  return fd_.get();
}

void fetchRange(int file, FileRange range) {
  // The kernel cuts a request off at the filesystem's read-ahead, which is 4 MiB unless it was lowered.
  constexpr uint64_t kLargestRequest = kMiB;
  for (uint64_t at = range.start; at < range.end; at += kLargestRequest) {
    const uint64_t length = std::min(range.end - at, kLargestRequest);
    ::posix_fadvise(file, static_cast<off_t>(at), static_cast<off_t>(length), POSIX_FADV_WILLNEED);
  }
}

void forgetRange(int file, FileRange range) {
  // A page that is only partly in the range would not be dropped.
  const uint64_t length = roundUp(range.length(), 4 * kKiB);
  ::posix_fadvise(file, static_cast<off_t>(range.start), static_cast<off_t>(length), POSIX_FADV_DONTNEED);
}

void readEncoded(int file, uint64_t offset, char* into, size_t size) {
  const iovec vector{into, size};
  abi::EncodedIoArgs args{};
  args.vectors = &vector;
  args.vectorCount = 1;
  args.offset = static_cast<int64_t>(offset);
  const auto count = static_cast<size_t>(check(::ioctl(file, abi::kEncodedRead, &args), "read a compressed extent"));
  if (count != size || args.compression == 0) throw systemError(ESTALE, "read a compressed extent");
}

}  // namespace snapferry
