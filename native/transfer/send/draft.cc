#include "transfer/send/draft.h"

#include "base/files/io.h"
#include "btrfs/file_reader.h"
#include "stream/writer.h"

namespace snapferry {
namespace {

using Method = Draft::Method;

// Without handles the kernel's send is faster than finding each path, but it cannot leave repeated data out.
Fd openFor(const Draft::Read& read, const SendOptions& send, uint64_t tree) {
  const int flags = read.method == Method::kDirect ? O_DIRECT : 0;
  if (send.delta) return openFile(send.snapshot, tree, read.file, flags);
  Fd file = openInode(send.snapshot, tree, read.file.inode, read.file.generation, flags);
  check(file.get(), "open a file by its handle");
  return file;
}

void readPlain(int file, const Draft::Read& read, size_t sectorSize) {
  std::vector<iovec> gaps = read.gaps;
  if (read.method == Method::kDirect) gaps.back().iov_len = roundUp(gaps.back().iov_len, sectorSize);
  auto done = static_cast<size_t>(check(
      ::preadv(file, gaps.data(), static_cast<int>(gaps.size()), static_cast<off_t>(read.range.start)), "read a file"));
  // After a short read, the rest comes piece by piece, which brings out the cause.
  uint64_t offset = read.range.start;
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

void Draft::complete(const SendOptions& send, uint64_t tree, size_t sectorSize) {
  std::vector<Fd> opened;
  std::vector<int> files;
  for (size_t i = 0; i < reads.size(); ++i) {
    const Read& read = reads[i];
    if (i == 0 || read.file.inode != reads[i - 1].file.inode || read.method != reads[i - 1].method)
      opened.push_back(openFor(read, send, tree));
    files.push_back(opened.back().get());
    if (read.method == Method::kCached) fetchRange(files[i], read.range);
  }
  for (size_t i = 0; i < reads.size(); ++i) {
    const Read& read = reads[i];
    if (read.method == Method::kEncoded) {
      readEncoded(files[i], read.range.start, static_cast<char*>(read.gaps[0].iov_base), read.gaps[0].iov_len);
    } else {
      readPlain(files[i], read, sectorSize);
    }
    if (read.method == Method::kCached) forgetRange(files[i], read.range);
  }
  for (char* command : unsealed) sealCommand(command);
}

}  // namespace snapferry
