#include "salvage/tree_send.h"

#include <sys/sysmacros.h>

#include "base/files/io.h"
#include "base/files/sound_read.h"
#include "btrfs/abi.h"
#include "salvage/salvager.h"
#include "stream/writer.h"

namespace snapferry {
namespace {

constexpr uint32_t kTreeVersion = 2;
constexpr size_t kTreeWriteBytes = 512 * kKiB;

CommandWriter commandOn(CommandType type, Bytes path) {
  CommandWriter command(type, kTreeVersion);
  command.path(path);
  return command;
}

// The kernel's 32-bit encoding: the minor number's high bits come above the major number.
uint64_t streamDevice(dev_t device) {
  return (minor(device) & 0xffU) | major(device) << 8 | (minor(device) & ~0xffU) << 12;
}

}  // namespace

TreeSend::TreeSend(const TreeOptions& options, bool withData, const Cancel& cancel)
    : withData_(withData), cancel_(cancel), device_(statOf(options.root).st_dev), folders_(options.root) {
  out_ = streamHeader(kTreeVersion) + commandOn(CommandType::kSubvol, "files")
                                          .add(Attribute::kUuid, Uuid().bytes())
                                          .u64(Attribute::kCtransid, 0)
                                          .finish();
  std::vector<Bytes> parts;
  splitPath(options.subpath, parts);
  std::string path;
  for (const Bytes part : parts) {
    if (!path.empty()) out_ += commandOn(CommandType::kMkdir, path).finish();
    path.append(path.empty() ? "" : "/").append(part);
  }
  steps_.push_back({path, std::nullopt});
}

std::optional<Block> TreeSend::next() {
  if (hasEnded_) return std::nullopt;
  while (out_.size() < kMiB && (file_ || !steps_.empty())) {
    cancel_.throwIfRequested();
    const std::optional<Error> failure = attempt([&] {
      if (file_) return continueFile();
      const Step step = std::move(steps_.back());
      steps_.pop_back();
      path_ = step.path;
      take(step);
    });
    if (!failure) continue;
    if (!isDiskDamage(*failure)) throw Error(*failure);
    out_ += gapCommand(path_, {}, kTreeVersion);
    file_.reset();
  }
  hasEnded_ = !file_ && steps_.empty();
  if (hasEnded_) out_ += CommandWriter(CommandType::kEnd, kTreeVersion).finish();
  return Block::owning(std::exchange(out_, {}), kTreeVersion, std::exchange(isFirst_, false));
}

void TreeSend::take(const Step& step) {
  const std::string& path = step.path;
  if (step.closing) return addMetadata(path, *step.closing);
  const auto [folder, name] = folders_.locate(path);
  OpenEntry entry(folder, name, path);
  if (S_ISDIR(entry.facts.mode)) {
    const Fd directory = openDirectory(folder, name);
    if (entry.inode == abi::kPlaceholderInode || statOf(directory.get()).st_dev != device_) return;
    if (!path.empty()) out_ += commandOn(CommandType::kMkdir, path).finish();
    steps_.push_back({path, entry.facts});
    return list(path, directory.get());
  }
  if (entry.facts.links > 1) {
    const auto [first, isNew] = firstNames_.emplace(entry.inode, path);
    if (!isNew) {
      out_ += commandOn(CommandType::kLink, path).add(Attribute::kPathLink, first->second).finish();
      return;
    }
  }
  create(path, entry);
  if (!entry.file) return addMetadata(path, entry.facts);
  file_ = std::move(entry);
  data_ = {};
}

void TreeSend::create(const std::string& path, const OpenEntry& entry) {
  const EntryFacts& facts = entry.facts;
  if (S_ISREG(facts.mode)) {
    out_ += commandOn(CommandType::kMkfile, path).finish();
  } else if (S_ISLNK(facts.mode)) {
    out_ += commandOn(CommandType::kSymlink, path).add(Attribute::kPathLink, facts.linkTarget).finish();
  } else {
    out_ += commandOn(CommandType::kMknod, path)
                .u64(Attribute::kRdev, streamDevice(facts.device))
                .u64(Attribute::kMode, facts.mode)
                .finish();
  }
}

// The order of a listing is that of creation, and so roughly that of the disk. The names before a failure count.
void TreeSend::list(const std::string& path, int directory) {
  const auto known = static_cast<ptrdiff_t>(steps_.size());
  forEachName(directory, [&](Bytes name, bool /*mayBeDirectory*/) {
    steps_.push_back({(path.empty() ? "" : path + "/").append(name), std::nullopt});
  });
  std::reverse(steps_.begin() + known, steps_.end());
}

void TreeSend::continueFile() {
  if (!file_) return;
  const int file = file_->file.get();
  if (data_.length() == 0) {
    const std::optional<uint64_t> start = nextData(file, data_.end, path_);
    if (!start) {
      out_ += commandOn(CommandType::kTruncate, path_).u64(Attribute::kSize, file_->facts.size).finish();
      addMetadata(path_, file_->facts);
      return file_.reset();
    }
    data_ = {*start, nextHole(file, *start, path_)};
    dataBytes_ += data_.length();
    if (!withData_) data_.start = data_.end;
    return;
  }
  std::string bytes(static_cast<size_t>(std::min<uint64_t>(data_.length(), kTreeWriteBytes)), '\0');
  FileRanges lost;
  const uint64_t start = std::exchange(data_.start, data_.start + bytes.size());
  bytes.resize(readSoundParts(file, bytes.data(), bytes.size(), start, lost, cancel_));
  out_ +=
      commandOn(CommandType::kWrite, path_).u64(Attribute::kFileOffset, start).add(Attribute::kData, bytes).finish();
  for (const FileRange& range : lost) out_ += gapCommand(path_, range, kTreeVersion);
}

void TreeSend::addMetadata(const std::string& path, const EntryFacts& facts) {
  out_ +=
      commandOn(CommandType::kChown, path).u64(Attribute::kUid, facts.owner).u64(Attribute::kGid, facts.group).finish();
  for (const auto& [name, value] : facts.xattrs) {
    CommandWriter set = commandOn(CommandType::kSetXattr, path);
    out_ += set.add(Attribute::kXattrName, name).add(Attribute::kXattrData, value).finish();
  }
  if (!S_ISLNK(facts.mode)) out_ += commandOn(CommandType::kChmod, path).u64(Attribute::kMode, facts.mode).finish();
  out_ += timesCommand(path, asFileTime(facts.modified), kTreeVersion);
}

}  // namespace snapferry
