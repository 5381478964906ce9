#include "transfer/send/drafter.h"

#include "btrfs/filesystem/filesystem.h"
#include "correction/correction.h"

namespace snapferry {
namespace {

// A buffer is given up once this much is used. The rest holds any one command, and its alignment.
constexpr size_t kDraftBytes = kMiB;
constexpr size_t kDraftBufferBytes = kDraftBytes + 384 * kKiB;
constexpr size_t kReadsInDraft = 48;
constexpr uint64_t kShortestDirectRead = 256 * kKiB;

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

Drafter::Drafter(const SendOptions& send, PieceSource outline, unsigned readers)
    : send_(send),
      sectorSize_(filesystemInfo(send.snapshot).sectorSize),
      largestWrite_(send.largestWrite()),
      openFiles_(kReadsInDraft * readers),
      readsInDraft_(openFiles_.each(readers)),
      outline_(std::move(outline)),
      pool_(std::make_shared<BufferPool>(kDraftBufferBytes, true)) {}

std::optional<Draft> Drafter::next() {
  if (ended_) return std::nullopt;
  if (!buffer_ || used_ >= kDraftBytes) {
    buffer_ = pool_->take();
    used_ = 0;
  }
  while (used_ < kDraftBytes && draft_.reads.size() < readsInDraft_ && advance()) {
  }
  return std::exchange(draft_, {});
}

// Returns false at a pause, and at the end.
bool Drafter::advance() {
  if (!commands_.bytes.empty()) {
    copyCommands();
  } else if (data_.range.length() > 0) {
    addWrite(std::nullopt);
  } else if (fill_.range.length() > 0) {
    commands_ = takeWrite(fill_, send_);
  } else {
    std::optional<Piece> piece = outline_();
    ended_ = !piece;
    if (!piece || isPause(*piece)) return false;
    take(std::move(*piece));
  }
  return true;
}

void Drafter::take(Piece piece) {
  if (Block* block = std::get_if<Block>(&piece)) {
    commands_ = std::move(*block);
  } else if (Fill* fill = std::get_if<Fill>(&piece)) {
    fill_ = std::move(*fill);
  } else {
    data_ = std::get<DataRange>(std::move(piece));
    if (data_.range.length() > 0) beginRange();
  }
}

void Drafter::copyCommands() {
  Bytes& rest = commands_.bytes;
  if (std::exchange(commands_.startsWithHeader, false)) {
    rest.remove_prefix(rest.copy(extend(kStreamHeaderSize), kStreamHeaderSize));
    draft_.blocks.back().startsWithHeader = true;
  }
  while (!rest.empty() && used_ < kDraftBytes) {
    const size_t size = commandSize(rest.data());
    draft_.endsStream = commandType(rest.data()) == CommandType::kEnd;
    rest.remove_prefix(rest.copy(extend(size), size));
  }
}

void Drafter::beginRange() {
  if (data_.file.inode == 0) throw systemError(ESTALE, "find the data of", data_.path);
  if (data_.isEncoded) return addEncoded();
  const FileExtent& extent = data_.extent;
  const uint64_t length = data_.range.length();
  const bool isDirect = length >= kShortestDirectRead && !extent.isCompressed() && !data_.isCached;
  method_ = isDirect ? Draft::Method::kDirect : Draft::Method::kCached;
  if (extent.isInline && !extent.isCompressed() && length <= largestWrite_)
    addWrite(Bytes(data_.stored).substr(static_cast<size_t>(data_.range.start)));
}

void Drafter::addEncoded() {
  const FileExtent& extent = data_.extent;
  const uint64_t skipped = data_.range.start - extent.start;
  CommandWriter command(CommandType::kEncodedWrite, send_.version);
  command.path(data_.path)
      .u64(Attribute::kFileOffset, data_.range.start)
      .u64(Attribute::kUnencodedFileLen, std::min(extent.length - skipped, data_.range.length()))
      .u64(Attribute::kUnencodedLen, extent.decodedBytes)
      .u64(Attribute::kUnencodedOffset, extent.decodedOffset + skipped)
      .u32(Attribute::kCompression, streamCodec(extent.compression, sectorSize_));
  if (!extent.isInline) command.u32(Attribute::kEncryption, 0);
  const auto size = static_cast<size_t>(extent.storedBytes);
  method_ = Draft::Method::kEncoded;
  data_.stored.empty() ? addWithGap(command.upToData(size), size)
                       : addWhole(command.upToData(size), data_.stored, size);
  data_.range.start = data_.range.end;
}

void Drafter::addWrite(std::optional<Bytes> known) {
  const auto size = static_cast<size_t>(std::min(data_.range.length(), largestWrite_));
  CommandWriter command(CommandType::kWrite, send_.version);
  const std::string head = command.path(data_.path).u64(Attribute::kFileOffset, data_.range.start).upToData(size);
  if (known) {
    addWhole(head, *known, size);
  } else {
    addWithGap(head, size);
  }
  data_.range.start += size;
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
  const bool isDirect = method_ == Draft::Method::kDirect;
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
  const uint64_t offset = data_.range.start;
  const bool goesOn = last != nullptr && last->file.inode == data_.file.inode && last->method == method_ &&
                      method_ != Draft::Method::kEncoded && last->range.end == offset;
  if (!goesOn) draft_.reads.push_back({data_.file, {offset, offset}, method_, {}});
  draft_.reads.back().gaps.push_back(gap);
  draft_.reads.back().range.end += size;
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
