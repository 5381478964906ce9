#include "transfer/send/draft.h"

#include "base/files/io.h"
#include "btrfs/abi.h"
#include "btrfs/inode.h"
#include "stream/writer.h"

namespace snapferry {
namespace {

using Method = Draft::Method;

void advise(int file, const Draft::Read& read, int advice) {
  // A page that is only partly in the range would not be dropped.
  const uint64_t length = roundUp(read.length, 4 * kKiB);
  ::posix_fadvise(file, static_cast<off_t>(read.offset), static_cast<off_t>(length), advice);
}

void readEncoded(int file, const Draft::Read& read) {
  abi::EncodedIoArgs args{};
  args.vectors = read.gaps.data();
  args.vectorCount = 1;
  args.offset = static_cast<int64_t>(read.offset);
  const auto count = static_cast<size_t>(check(::ioctl(file, abi::kEncodedRead, &args), "read a compressed extent"));
  if (count != read.length || args.compression == 0) throw systemError(ESTALE, "read a compressed extent");
}

void readPlain(int file, const Draft::Read& read, size_t sectorSize) {
  std::vector<iovec> gaps = read.gaps;
  if (read.method == Method::kDirect) gaps.back().iov_len = roundUp(gaps.back().iov_len, sectorSize);
  auto done = static_cast<size_t>(check(
      ::preadv(file, gaps.data(), static_cast<int>(gaps.size()), static_cast<off_t>(read.offset)), "read a file"));
  // After a short read, the rest comes piece by piece, which brings out the cause.
  uint64_t offset = read.offset;
  for (const iovec& gap : read.gaps) {
    const size_t skip = std::min(done, gap.iov_len);
    const size_t rest = gap.iov_len - skip;
    if (readAt(file, static_cast<char*>(gap.iov_base) + skip, rest, offset + skip, {}) < rest)
      throw systemError(ESTALE, "read a file");
    done -= skip;
    offset += gap.iov_len;
  }
}

}  // namespace

void Draft::complete(int snapshot, uint64_t tree, size_t sectorSize) {
  std::vector<Fd> opened;
  std::vector<int> files;
  for (size_t i = 0; i < reads.size(); ++i) {
    const Read& read = reads[i];
    if (i == 0 || read.inode != reads[i - 1].inode || read.method != reads[i - 1].method) {
      opened.push_back(
          openInode(snapshot, tree, read.inode, read.generation, read.method == Method::kDirect ? O_DIRECT : 0));
    }
    files.push_back(check(opened.back().get(), "open a file by its handle"));
    if (read.method == Method::kCached) advise(files[i], read, POSIX_FADV_WILLNEED);
  }
  for (size_t i = 0; i < reads.size(); ++i) {
    if (reads[i].method == Method::kEncoded) {
      readEncoded(files[i], reads[i]);
    } else {
      readPlain(files[i], reads[i], sectorSize);
    }
    if (reads[i].method == Method::kCached) advise(files[i], reads[i], POSIX_FADV_DONTNEED);
  }
  for (char* command : unsealed) sealCommand(command);
}

}  // namespace snapferry
