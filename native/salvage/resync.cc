#include "salvage/resync.h"

#include "base/error.h"
#include "salvage/salvager.h"
#include "stream/writer.h"

namespace snapferry {
namespace {

// Two whole commands: a damaged one, and the next.
constexpr size_t kLookAhead = 2 * (kCommandHeaderSize + kMaxPayloadSize);

// The command that `bytes` begin with, if it is sound. Cheap tests come first, since each byte of damage is tried.
std::optional<Bytes> soundCommand(Bytes bytes, uint32_t version) {
  if (bytes.size() < kCommandHeaderSize || load<uint32_t>(bytes.data()) > kMaxPayloadSize) return std::nullopt;
  const CommandType type = commandType(bytes.data());
  const size_t size = commandSize(bytes.data());
  if (type < CommandType::kSubvol || type > lastCommandType(version) || size > bytes.size()) return std::nullopt;
  const bool isPlausible = type == CommandType::kEnd
                               ? size == kCommandHeaderSize
                               : size > kCommandHeaderSize + kAttributeHeaderSize &&
                                     load<Attribute>(bytes.data() + kCommandHeaderSize) <= Attribute::kEncryption;
  const Bytes raw = bytes.substr(0, size);
  return isPlausible && commandChecksum(raw) == storedChecksum(raw.data()) ? std::optional(raw) : std::nullopt;
}

bool hasRange(CommandType type) { return writesContent(type) && type != CommandType::kTruncate; }

}  // namespace

Bytes ResyncingReader::ahead() {
  if (buffer_.size() - at_ < kLookAhead && !inputHasEnded_) {
    buffer_.erase(0, std::exchange(at_, 0));
    std::string chunk(64 * kKiB, '\0');
    while (buffer_.size() < 2 * kLookAhead && !inputHasEnded_) {
      const size_t count = input_.read(chunk.data(), chunk.size());
      buffer_.append(chunk, 0, count);
      inputHasEnded_ = count == 0;
    }
  }
  return Bytes(buffer_).substr(at_);
}

void ResyncingReader::readHeader(std::string& out) {
  const Bytes bytes = ahead();
  if (bytes.size() >= kStreamHeaderSize && startsWith(bytes, kStreamMagic))
    version_ = load<uint32_t>(bytes.data() + kStreamMagic.size());
  if (version_ == 0 || version_ > kHighestStreamVersion) throw Error(codes::kCorrupt, "the stream's start is lost");
  out = streamHeader(version_);
  at_ += kStreamHeaderSize;
}

std::optional<Block> ResyncingReader::next() {
  if (hasEnded_) return std::nullopt;
  std::string out;
  const bool isFirst = version_ == 0;
  if (isFirst) readHeader(out);
  while (out.size() < kMiB && !hasEnded_) {
    const std::optional<Bytes> raw = soundCommand(ahead(), version_);
    if (!raw) {
      out += skipDamage();
      continue;
    }
    follow(Command(*raw, version_));
    out += *raw;
    at_ += raw->size();
  }
  return Block::owning(std::move(out), version_, isFirst);
}

void ResyncingReader::follow(const Command& command) {
  hasEnded_ = command.type() == CommandType::kEnd;
  if (hasEnded_ || startsSubvolume(command.type())) return;
  const Bytes path = command.bytes(command.type() == CommandType::kRename ? Attribute::kPathTo : Attribute::kPath);
  if (path != path_) written_ = 0;
  path_ = path;
  if (hasRange(command.type())) written_ = rangeOf(command).end;
}

std::string ResyncingReader::skipDamage() {
  // Most often only a write's data is wrong, and its head still says where that belongs.
  std::string gap;
  const Bytes bytes = ahead();
  const size_t size = bytes.size() < kCommandHeaderSize ? 0 : load<uint32_t>(bytes.data()) + kCommandHeaderSize;
  const std::optional<Bytes> after =
      size > 0 && size < bytes.size() ? soundCommand(bytes.substr(size), version_) : std::nullopt;
  attempt([&] {
    if (!after || !hasRange(commandType(bytes.data()))) return;
    const Command write(bytes.substr(0, size), version_);
    if (write.path() == path_ || write.path() == Command(*after, version_).path())
      gap = gapCommand(write.path(), rangeOf(write), version_);
  });
  if (!gap.empty()) {
    at_ += size;
    return gap;
  }

  // A file in the backup can hold a stream too. Its commands cannot be told from ours, except the first and the last.
  std::optional<Bytes> raw;
  while (!raw && !ahead().empty()) {
    ++at_;
    const Bytes rest = ahead();
    raw = soundCommand(rest, version_);
    const CommandType type = raw ? commandType(raw->data()) : CommandType::kWrite;
    if (startsSubvolume(type) || (type == CommandType::kEnd && rest.size() > kCommandHeaderSize)) raw.reset();
  }
  hasEnded_ = !raw;
  if (raw && hasRange(commandType(raw->data()))) {
    const Command write(*raw, version_);
    // The kernel finishes one file before the next, so nothing else was in between.
    if (write.path() == path_ && written_ < rangeOf(write).start)
      return gapCommand(path_, {written_, rangeOf(write).start}, version_);
    gap = gapCommand(write.path(), {}, version_);
  }
  gap += gapCommand(path_, {}, version_) + gapCommand("", {}, version_);
  return hasEnded_ ? gap + CommandWriter(CommandType::kEnd, version_).finish() : gap;
}

}  // namespace snapferry
