#include "transfer/send/drafter.h"

#include "base/pool.h"
#include "btrfs/filesystem/filesystem.h"

namespace snapferry {
namespace {

// A buffer is given up once this much is used. The rest holds any one command, and its alignment.
constexpr size_t kDraftBytes = kMiB;
constexpr size_t kDraftBufferBytes = kDraftBytes + 384 * kKiB;
constexpr size_t kReadsInDraft = 48;
constexpr uint64_t kShortestDirectRead = 256 * kKiB;

SendOptions withoutData(SendOptions send) {
  send.noData = true;
  return send;
}

// The stream numbers the codecs in another order than the disk, and has an LZO for each sector size.
uint32_t streamCodec(Compression compression, size_t sectorSize) {
  if (compression == Compression::kZlib) return 1;
  if (compression == Compression::kZstd) return 2;
  if (compression != Compression::kLzo) throw systemError(EOPNOTSUPP, "name the codec of an extent");
  uint32_t codec = 3;
  for (size_t size = 4 * kKiB; size < sectorSize; size *= 2) ++codec;
  return codec;
}

}  // namespace

Drafter::Drafter(const SendOptions& send, const Cancel& cancel)
    : send_(send),
      sectorSize_(filesystemInfo(send.snapshot).sectorSize),
      largestWrite_(send.largestWrite()),
      openFiles_(kReadsInDraft * Pool::threadCount()),
      readsInDraft_(openFiles_.each(Pool::threadCount())),
      structure_(kernelSend(withoutData(send), cancel)),
      extents_(send.snapshot, true),
      pool_(std::make_shared<BufferPool>(kDraftBufferBytes, true)) {}

std::optional<Draft> Drafter::next() {
  if (!buffer_ || used_ >= kDraftBytes) {
    buffer_ = pool_->take();
    used_ = 0;
  }
  if (unread_.empty() && range_.length == 0) {
    std::optional<Block> block = structure_();
    if (!block) return std::nullopt;
    input_ = std::move(*block);
    unread_ = input_.commands();
    if (input_.startsWithHeader) {
      input_.bytes.copy(extend(kStreamHeaderSize), kStreamHeaderSize);
      draft_.blocks.back().startsWithHeader = true;
    }
  }
  while (used_ < kDraftBytes && draft_.reads.size() < readsInDraft_ && (range_.length > 0 || !unread_.empty())) {
    if (range_.length > 0) {
      addWrite(std::nullopt);
    } else {
      const Bytes raw = unread_.substr(0, commandSize(unread_.data()));
      unread_.remove_prefix(raw.size());
      take(raw);
    }
  }
  return std::exchange(draft_, {});
}

void Drafter::take(Bytes raw) {
  const CommandType type = commandType(raw.data());
  if (type == CommandType::kUpdateExtent) return beginRange(Command(raw, send_.version));
  // A full send goes by inode number, and finishes each file before it makes the next.
  if (type == CommandType::kMkfile) {
    inode_ = Command(raw, send_.version).u64(Attribute::kIno);
    generation_ = 0;
  }
  draft_.endsStream = type == CommandType::kEnd;
  raw.copy(extend(raw.size()), raw.size());
}

void Drafter::beginRange(const Command& update) {
  range_ = {update.path(), update.u64(Attribute::kFileOffset), update.u64(Attribute::kSize)};
  if (range_.length == 0) return;
  const ExtentWindow::Found* found = extents_.at(inode_, range_.offset);
  if (generation_ == 0 && found != nullptr) generation_ = found->inodeGeneration;
  if (generation_ == 0) generation_ = readInode(send_.snapshot, 0, inode_).value_or(InodeItem()).generation;
  const FileExtent extent = found != nullptr ? found->extent : FileExtent();
  if (found != nullptr && send_.goesEncoded(extent, range_.length)) return addEncoded(*found);
  if (extent.isCompressed()) return;
  if (extent.isInline && range_.length <= largestWrite_)
    return addWrite(extents_.inlineData(*found).substr(static_cast<size_t>(range_.offset)));
  if (range_.length >= kShortestDirectRead) range_.method = Draft::Method::kDirect;
}

void Drafter::addEncoded(const ExtentWindow::Found& found) {
  const FileExtent& extent = found.extent;
  const uint64_t skipped = range_.offset - extent.start;
  CommandWriter command(CommandType::kEncodedWrite, send_.version);
  command.path(range_.path)
      .u64(Attribute::kFileOffset, range_.offset)
      .u64(Attribute::kUnencodedFileLen, std::min(extent.length - skipped, range_.length))
      .u64(Attribute::kUnencodedLen, extent.decodedBytes)
      .u64(Attribute::kUnencodedOffset, extent.decodedOffset + skipped)
      .u32(Attribute::kCompression, streamCodec(extent.compression, sectorSize_));
  const auto size = static_cast<size_t>(extent.storedBytes);
  if (extent.isInline) {
    addWhole(command.upToData(size), extents_.inlineData(found), size);
  } else {
    range_.method = Draft::Method::kEncoded;
    addWithGap(command.u32(Attribute::kEncryption, 0).upToData(size), size);
  }
  range_.length = 0;
}

void Drafter::addWrite(std::optional<Bytes> known) {
  const auto size = static_cast<size_t>(std::min(range_.length, largestWrite_));
  CommandWriter command(CommandType::kWrite, send_.version);
  const std::string head = command.path(range_.path).u64(Attribute::kFileOffset, range_.offset).upToData(size);
  if (known) {
    addWhole(head, *known, size);
  } else {
    addWithGap(head, size);
  }
  range_.offset += size;
  range_.length -= size;
}

// A file can be longer than its inline data, and the rest reads as zeros.
void Drafter::addWhole(Bytes head, Bytes data, size_t size) {
  char* command = extend(head.size() + size);
  char* rest = command + head.copy(command, head.size());
  const size_t copied = data.copy(rest, size);
  std::memset(rest + copied, 0, size - copied);
  sealCommand(command);
}

void Drafter::addWithGap(Bytes head, size_t size) {
  const bool isDirect = range_.method == Draft::Method::kDirect;
  const auto skipToSector = [&](size_t ahead) {
    const auto address = reinterpret_cast<uintptr_t>(buffer_.get() + used_ + ahead);
    used_ += static_cast<size_t>(roundUp(address, sectorSize_) - address);
  };
  if (isDirect) skipToSector(head.size());
  char* command = extend(head.size() + size);
  if (isDirect) skipToSector(0);
  const iovec gap{command + head.copy(command, head.size()), size};
  draft_.unsealed.push_back(command);

  const Draft::Read* last = draft_.reads.empty() ? nullptr : &draft_.reads.back();
  const bool goesOn = last != nullptr && last->inode == inode_ && last->method == range_.method &&
                      range_.method != Draft::Method::kEncoded && last->offset + last->length == range_.offset;
  if (!goesOn) draft_.reads.push_back({inode_, generation_, range_.offset, 0, range_.method, {}});
  draft_.reads.back().gaps.push_back(gap);
  draft_.reads.back().length += size;
}

// Appends room to the draft. A block ends where bytes of the buffer were skipped.
char* Drafter::extend(size_t size) {
  if (used_ + size + sectorSize_ > kDraftBufferBytes) throw systemError(EOVERFLOW, "lay out a command");
  char* start = buffer_.get() + used_;
  std::vector<Block>& blocks = draft_.blocks;
  if (blocks.empty() || blocks.back().bytes.end() != start) {
    blocks.push_back({buffer_, {start, size}, send_.version});
  } else {
    blocks.back().bytes = {blocks.back().bytes.data(), blocks.back().bytes.size() + size};
  }
  used_ += size;
  draft_.bytes += size;
  return start;
}

}  // namespace snapferry
