#include "receiver/files/file_writer.h"

#include <linux/fs.h>

#include "base/error.h"
#include "base/files/io.h"
#include "btrfs/abi.h"
#include "btrfs/inode.h"
#include "btrfs/subvolume.h"
#include "stream/codecs/codecs.h"

namespace snapferry {
namespace {

using A = Attribute;

constexpr size_t kMaxMergedWrites = 64;
constexpr uint64_t kInlineBytes = 2 * kKiB;
constexpr uint64_t kSmallestSector = 4 * kKiB;
constexpr uint64_t kWritebackBytes = 8 * kMiB;

off_t asOffset(uint64_t value) { return static_cast<off_t>(value); }

}  // namespace

FileWriter::FileWriter(Fd fd, const Stat& status, bool isNew, Bytes path, WriteContext& context)
    : fd_(std::move(fd)),
      inode_(status.st_ino),
      path_(path),
      context_(context),
      editor_(fd_.get(), status, isNew, context.skips),
      size_(static_cast<uint64_t>(status.st_size)),
      oldSize_(size_),
      blockSize_(static_cast<uint64_t>(status.st_blksize)) {}

void FileWriter::apply(const Command& command, int cloneSource) {
  if (command.type() != CommandType::kWrite) flushWrites();
  if (!writesContent(command.type())) return editor_.apply(command);
  if (path_ != command.path()) path_ = command.path();
  editor_.protectCapability(path_);
  contentChanged_ = true;
  switch (command.type()) {
    case CommandType::kWrite: return write(command.offset(A::kFileOffset), command.bytes(A::kData));
    case CommandType::kEncodedWrite: return writeEncoded(command);
    case CommandType::kClone: return clone(command, cloneSource);
    case CommandType::kTruncate: return resize(command.offset(A::kSize));
    default: return allocate(command);
  }
}

void FileWriter::resize(uint64_t size) {
  prepareGrowth(size, size);
  check(::ftruncate(fd_.get(), asOffset(size)), "set the size of", path_);
  const bool shrank = std::exchange(size_, size) > size;
  // A hole up to the new size was punched while its last block still held more, and so kept that block.
  const uint64_t lastBlock = size - size % blockSize_;
  if (shrank && lastBlock < size && punchedStart_ <= lastBlock && punchedEnd_ == size)
    punch(lastBlock, size - lastBlock);
}

// Growing past a partial last block makes the kernel zero the rest of it, and so fill it if it was a hole.
void FileWriter::prepareGrowth(uint64_t gapEnd, uint64_t newSize) {
  const uint64_t lastBlock = size_ - size_ % blockSize_;
  if (gapEnd > size_ && lastBlock < size_) {
    flushWrites();
    if (!nextData(fd_.get(), lastBlock, path_)) check(::ftruncate(fd_.get(), asOffset(lastBlock)), "resize", path_);
  }
  size_ = std::max(size_, newSize);
  // Anything but a resize writes data, maybe over the hole.
  if (newSize > gapEnd && gapEnd < punchedEnd_ && newSize > punchedStart_) punchedEnd_ = 0;
}

void FileWriter::allocate(const Command& command) {
  const auto mode = static_cast<int>(command.u32(A::kFallocateMode));
  const uint64_t offset = command.offset(A::kFileOffset);
  const uint64_t length = command.offset(A::kSize);
  if (mode == (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)) return punch(offset, length);
  check(::fallocate(fd_.get(), mode, asOffset(offset), asOffset(length)), "allocate a range of", path_);
  size_ = static_cast<uint64_t>(statOf(fd_.get()).st_size);
}

void FileWriter::punch(uint64_t offset, uint64_t length) {
  // The kernel can send an earlier hole after a later one, and it is the last in the file that `resize` asks about.
  if (offset + length >= punchedEnd_) {
    punchedStart_ = offset;
    punchedEnd_ = offset + length;
  }
  // A partly covered last block would be zeroed and kept.
  const uint64_t end = offset + length >= size_ ? roundUp(offset + length, blockSize_) : offset + length;
  check(::fallocate(fd_.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, asOffset(offset), asOffset(end - offset)),
        "punch a hole in", path_);
}

void FileWriter::finish() {
  flushWrites();
  editor_.finish(path_);
  // Inline data goes into the tree beside the inode, which is cheapest while that leaf is still the last one.
  if (dirtyBytes_ > 0 && pendingEnd_ <= kInlineBytes) Writeback::startNow(fd_.get());
  if (std::exchange(contentChanged_, false)) context_.writeback.note(fd_.get());
}

void FileWriter::write(uint64_t offset, Bytes data) {
  if (data.empty()) return;
  if (originalInode_ != 0 && allZero(data) && isHoleInOriginal(offset, data.size())) {
    flushWrites();
    return makeHole(offset, data.size());
  }
  prepareGrowth(offset, offset + data.size());
  if (offset != pendingEnd_ || pending_.size() == kMaxMergedWrites) flushWrites();
  if (pending_.empty()) pendingStart_ = offset;
  pending_.push_back({const_cast<char*>(data.data()), data.size()});
  pendingEnd_ = offset + data.size();
}

// The kernel reads a block before it writes a part of it, which is a seek for nothing if that part is all it has.
void FileWriter::dropOldTail() {
  const uint64_t lastBlock = pendingEnd_ - pendingEnd_ % blockSize_;
  if (pendingEnd_ == size_ && pendingStart_ <= lastBlock && lastBlock < std::min(oldSize_, size_))
    check(::ftruncate(fd_.get(), asOffset(lastBlock)), "resize", path_);
}

void FileWriter::flushWrites() {
  if (pending_.empty()) return;
  dropOldTail();
  const std::vector<iovec> pieces = std::exchange(pending_, {});
  auto done = static_cast<size_t>(check(
      ::pwritev(fd_.get(), pieces.data(), static_cast<int>(pieces.size()), asOffset(pendingStart_)), "write", path_));
  // After a short write, the rest goes piece by piece, which brings out the cause.
  uint64_t offset = pendingStart_;
  for (const iovec& piece : pieces) {
    const size_t skip = std::min(done, piece.iov_len);
    writeAt(fd_.get(), Bytes(static_cast<const char*>(piece.iov_base), piece.iov_len).substr(skip), offset + skip,
            path_);
    done -= skip;
    offset += piece.iov_len;
  }
  startWriteback(pendingEnd_ - pendingStart_);
}

void FileWriter::startWriteback(uint64_t written) {
  dirtyBytes_ += written;
  if (dirtyBytes_ < kWritebackBytes) return;
  dirtyBytes_ = 0;
  context_.writeback.start(fd_.get());
}

void FileWriter::writeEncoded(const Command& command) {
  const Bytes data = command.bytes(A::kData);
  const iovec vector{const_cast<char*>(data.data()), data.size()};
  abi::EncodedIoArgs args{};
  args.vectors = &vector;
  args.vectorCount = 1;
  args.offset = asOffset(command.offset(A::kFileOffset));
  args.length = command.offset(A::kUnencodedFileLen);
  args.unencodedLength = command.offset(A::kUnencodedLen);
  args.unencodedOffset = command.offset(A::kUnencodedOffset);
  args.compression = command.has(A::kCompression) ? command.u32(A::kCompression) : 0;
  if (command.has(A::kEncryption) && command.u32(A::kEncryption) != 0) {
    throw Error(codes::kUnsupported, "the stream has encrypted data for " + quote(path_));
  }
  if (args.unencodedOffset + args.length > args.unencodedLength) {
    throw Error(codes::kCorrupt, "the stream is corrupt: a write to " + quote(path_) + " lies outside its extent");
  }
  // Only zeros follow an inline extent in its sector. An uncorrected stream does not say so.
  const uint64_t sectorEnd = std::min(size_, kSmallestSector);
  if (args.offset == 0 && !command.has(A::kEncryption) && args.length < sectorEnd)
    writeAt(fd_.get(), std::string(static_cast<size_t>(sectorEnd - args.length), '\0'), args.length, path_);
  prepareGrowth(command.offset(A::kFileOffset), command.offset(A::kFileOffset) + args.length);
  if (!context_.options.forceDecompress) {
    if (::ioctl(fd_.get(), abi::kEncodedWrite, &args) >= 0) return;
    const bool canDecode = errno == EINVAL || errno == ENOSPC || errno == ENOTTY || errno == EPERM;
    if (!canDecode) throw systemError(errno, "write", path_);
  }
  const std::string decoded = decodeExtent(args.compression, data, args.unencodedLength);
  writeAt(fd_.get(), Bytes(decoded).substr(args.unencodedOffset, args.length), command.offset(A::kFileOffset), path_);
  startWriteback(args.length);
}

void FileWriter::clone(const Command& command, int source) {
  file_clone_range range{};
  range.src_fd = source;
  range.src_offset = command.offset(A::kCloneOffset);
  range.src_length = command.offset(A::kCloneLen);
  range.dest_offset = command.offset(A::kFileOffset);
  if (range.src_length == 0) return;
  prepareGrowth(range.dest_offset, range.dest_offset + range.src_length);
  if (::ioctl(fd_.get(), FICLONERANGE, &range) == 0) return;
  // Refused between files with and without checksums, for another sector size, and across mounts.
  if (errno != EINVAL && errno != EXDEV && errno != EOPNOTSUPP) throw systemError(errno, "clone into", path_);
  copyRange(source, range.src_offset, range.dest_offset, range.src_length);
}

void FileWriter::copyRange(int source, uint64_t from, uint64_t to, uint64_t length) {
  const uint64_t end = from + length;
  if (end > static_cast<uint64_t>(statOf(source).st_size)) throw systemError(EINVAL, "clone into", path_);
  std::string buffer(std::min<uint64_t>(length, kMiB), '\0');
  for (uint64_t at = from; at < end;) {
    const uint64_t data = std::min(nextData(source, at, path_).value_or(end), end);
    if (data > at) makeHole(to + (at - from), data - at);
    const uint64_t hole = data < end ? std::min(nextHole(source, data, path_), end) : end;
    for (at = data; at < hole;) {
      const size_t count = readAt(source, buffer.data(), std::min<uint64_t>(hole - at, buffer.size()), at, path_);
      if (count == 0) throw systemError(EINVAL, "clone into", path_);
      writeAt(fd_.get(), {buffer.data(), count}, to + (at - from), path_);
      size_ = std::max(size_, to + (at - from) + count);
      punchedEnd_ = 0;
      at += count;
    }
  }
}

// Has the effect of writing zeros, also on the file's size.
void FileWriter::makeHole(uint64_t offset, uint64_t length) {
  size_ = static_cast<uint64_t>(statOf(fd_.get()).st_size);
  if (offset < size_) punch(offset, length);
  if (offset + length > size_) resize(offset + length);
}

// A wrong answer changes only whether zeros take up space.
bool FileWriter::isHoleInOriginal(uint64_t offset, uint64_t length) {
  if (!original_) {
    const int snapshot = context_.options.original;
    const std::optional<InodeItem> item = readInode(snapshot, 0, originalInode_);
    const bool isFile = item && S_ISREG(item->mode);
    original_ = isFile ? openInode(snapshot, subvolumeId(snapshot), originalInode_, item->generation) : Fd();
  }
  return *original_ && nextData(original_->get(), offset, path_).value_or(UINT64_MAX) >= offset + length;
}

}  // namespace snapferry
