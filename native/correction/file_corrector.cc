#include "correction/file_corrector.h"

#include "base/files/xattr.h"
#include "btrfs/filesystem/filesystem.h"
#include "correction/stray_times.h"

namespace snapferry {
namespace {

// The kernel ends each file with these, after all its content. The times always come.
bool followsContent(const Command& command) {
  switch (command.type()) {
    case CommandType::kChown:
    case CommandType::kChmod:
    case CommandType::kFileattr:
    case CommandType::kUtimes: return true;
    case CommandType::kSetXattr: return command.bytes(Attribute::kXattrName) == kCapability;
    default: return false;
  }
}

[[noreturn]] void lostTrack(Bytes path) {
  throw Error(codes::kSendFailed, "cannot tell which file the kernel's stream means by " + quote(path));
}

}  // namespace

FileCorrector::FileCorrector(const SendOptions& send, uint64_t firstGeneration)
    : send_(send),
      firstGeneration_(firstGeneration),
      sectorSize_(filesystemInfo(send.snapshot).sectorSize),
      snapshot_(send.snapshot, sectorSize_),
      parent_(send.parent, sectorSize_),
      locator_(send),
      tracker_(send.parent, true) {}

bool FileCorrector::review(const Command& command, Pieces& out) {
  const CommandType type = command.type();
  const bool isContent = writesContent(type) || type == CommandType::kUpdateExtent;
  if (!isContent && !followsContent(command)) {
    if (type == CommandType::kEnd && changed_) lostTrack(path_);
    tracker_.follow(command);
    if (changesNames(type)) pathMayHaveMoved_ = true;
    return true;
  }
  select(command.path());
  const bool isChangedFile = inode_ && !inode_->isNew && inode_->number == lastBegun_;
  if (isChangedFile && changed_ && isContent) return keepsContent(*changed_, command, out);
  if (isChangedFile && changed_) {
    endFile(std::move(*changed_), out);
    changed_.reset();
  }
  if (type == CommandType::kUtimes) return isChangedFile || !areTimesOfDeleted(path_, inode_, send_, tracker_);
  if (type == CommandType::kUpdateExtent) {
    out.add(locator_.locate(command, inode_ ? inode_->number : 0));
    return false;
  }
  std::optional<Fill> plain = plainWritesFor(command);
  if (plain) out.add(std::move(*plain));
  return !plain;
}

void FileCorrector::select(Bytes path) {
  if (!std::exchange(pathMayHaveMoved_, false) && path_ == path) return;
  path_ = path;
  inode_ = tracker_.find(path);
  if (inode_ && !inode_->isNew && inode_->number != lastBegun_) beginFile(inode_->number);
}

void FileCorrector::beginFile(uint64_t inode) {
  const std::optional<InodeItem> before = readInode(send_.parent, 0, inode);
  if (!before || !S_ISREG(before->mode)) return;
  const std::optional<InodeItem> after = readInode(send_.snapshot, 0, inode);
  if (changed_ || !after || before->generation != after->generation) lostTrack(path_);
  lastBegun_ = inode;
  changed_ = {inode,        after->size,  before->size,
              before->size, before->size, snapshot_.blanks(inode, *after, firstGeneration_)};
}

bool FileCorrector::keepsContent(ChangedFile& file, const Command& command, Pieces& out) {
  const CommandType type = command.type();
  if (type == CommandType::kTruncate) {
    // The kernel's last one depends on commands that are left out, so `endFile` makes its own.
    const uint64_t size = command.u64(Attribute::kSize);
    if (size != file.finalSize) file.resize(size);
    return size != file.finalSize;
  }
  std::optional<Fill> plain = plainWritesFor(command);
  const FileRange range = plain ? plain->range : rangeOf(command);
  // No command reaches over the end of an extent or a hole.
  if (range.start >= file.finalSize || file.blanks.contains(range.start)) return false;
  if (type == CommandType::kFallocate) return true;

  addPassedOver(file, range.start, out);
  std::optional<DataRange> data;
  if (type == CommandType::kUpdateExtent) data = locator_.locate(command, file.inode);
  const bool isEncoded = data ? data->isEncoded : type == CommandType::kEncodedWrite && !plain;
  // The kernel takes an extent that ends inside a sector only at the end of a file. Else the receiver must decode it.
  if (isEncoded && range.end == file.finalSize && file.size > file.finalSize) {
    file.resize(range.start);
    out.addTruncate(path_, file.size);
  }
  file.size = std::max(file.size, range.end);
  file.knownUpTo = std::max(file.knownUpTo, range.end);
  if (data) {
    data->inheritedUpTo = file.inheritedUpTo;
    out.add(std::move(*data));
    return false;
  }
  if (plain) out.add(std::move(*plain));
  return !plain;
}

void FileCorrector::addPassedOver(ChangedFile& file, uint64_t upTo, Pieces& out) const {
  for (const FileRange& range : file.blanks.gapsIn({file.knownUpTo, upTo})) {
    out.add(Fill{path_, range, send_.snapshot, file.inode});
    file.size = std::max(file.size, range.end);
  }
}

void FileCorrector::endFile(ChangedFile file, Pieces& out) const {
  addPassedOver(file, file.finalSize, out);
  if (file.size != file.finalSize) out.addTruncate(path_, file.finalSize);
  if (file.blanks.empty()) return;
  for (const FileRange& stale : file.blanks.overlapWith(parent_.data(file.inode))) {
    if (send_.version > 1) {
      out.addPunch(path_, stale);
    } else {
      out.add(Fill{path_, {stale.start, std::min(stale.end, file.finalSize)}});
    }
  }
}

bool FileCorrector::clonesDamage(const Command& clone) const {
  Stat source{};
  if (send_.damagedInParent.empty()) return false;
  if (readStatus(send_.parent, clone.text(Attribute::kClonePath).c_str(), &source, AT_SYMLINK_NOFOLLOW) < 0)
    return false;
  const auto damaged = send_.damagedInParent.find(source.st_ino);
  FileRanges cloned;
  const uint64_t start = clone.offset(Attribute::kCloneOffset);
  cloned.add({start, start + clone.offset(Attribute::kCloneLen)});
  return damaged != send_.damagedInParent.end() && !cloned.overlapWith(damaged->second).empty();
}

std::optional<Fill> FileCorrector::plainWritesFor(const Command& command) const {
  if (command.type() == CommandType::kClone && clonesDamage(command)) {
    if (!inode_) lostTrack(command.path());
    return Fill{std::string(command.path()), rangeOf(command), send_.snapshot, inode_->number};
  }
  if (command.type() != CommandType::kEncodedWrite) return std::nullopt;
  // Only inline data is ever shorter than a sector.
  const FileRange range = rangeOf(command);
  if (range.end >= sectorSize_) return std::nullopt;
  const std::optional<InodeItem> item = inode_ ? readInode(send_.snapshot, 0, inode_->number) : std::nullopt;
  if (!inode_ || !item) lostTrack(command.path());
  if (item->size <= range.end) return std::nullopt;
  return Fill{std::string(command.path()), {0, std::min(item->size, sectorSize_)}, send_.snapshot, inode_->number};
}

}  // namespace snapferry
