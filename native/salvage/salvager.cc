#include "salvage/salvager.h"

#include <random>

#include "base/files/beneath.h"
#include "btrfs/inode.h"
#include "stream/writer.h"

namespace snapferry {
namespace {

Uuid randomUuid() {
  std::random_device random;
  std::string bytes;
  while (bytes.size() < sizeof(Uuid)) append(bytes, random());
  return Uuid::from(bytes.data());
}

// As opposed to a command that does not fit what has been built so far.
bool isFailureOfThisDisk(const Error& failure) {
  const int number = failure.number();
  return number == ENOSPC || number == EDQUOT || number == EROFS || number == EIO || number == EMFILE;
}

}  // namespace

std::string gapCommand(Bytes path, FileRange range, uint32_t version) {
  return CommandWriter(CommandType::kUpdateExtent, version)
      .path(path)
      .u64(Attribute::kFileOffset, range.start)
      .u64(Attribute::kSize, range.length())
      .finish();
}

Salvager::Salvager(SalvageOptions options)
    : options_(std::move(options)),
      relatives_(options_.directory, {std::vector<int>()}),
      skips_(options_.skippableXattrs) {}

void Salvager::consume(const Block& block) {
  block.forEach([&](const Command& command) {
    const CommandType type = command.type();
    if (startsSubvolume(type) == (applier_ != nullptr))
      throw Error(codes::kCorrupt, "the stream is corrupt: it does not begin with its one subvolume");
    if (startsSubvolume(type)) return begin(command);
    if (type == CommandType::kEnd) return;
    if (type == CommandType::kUpdateExtent) return noteGap(command.path(), rangeOf(command));
    const Bytes path = command.bytes(type == CommandType::kRename ? Attribute::kPathTo : Attribute::kPath);
    tolerate(path, [&] { applier_->apply(command, block); });
  });
}

void Salvager::begin(const Command& command) {
  const bool isIncremental = command.type() == CommandType::kSnapshot;
  if (isIncremental && options_.base < 0) throw Error(codes::kParentMissing, "the stream's parent is lost");
  if (isIncremental) relatives_.assume(command.uuid(Attribute::kCloneUuid), options_.base);
  staged_ = std::make_unique<StagedSubvolume>(options_.directory, isIncremental ? options_.base : -1, 0);
  const int root = staged_->root();
  if (!isIncremental) InodeEditor(root, statOf(root), true, skips_).dropInherited(Inheritance::of(root, "."), ".");
  applier_ = std::make_unique<Applier>(root, command.uuid(Attribute::kUuid), relatives_, WriteOptions(), skips_,
                                       Threading{0, true});
  for (const Gap& gap : isIncremental ? options_.baseGaps : std::vector<Gap>()) noteGap(gap.path, gap.range);
}

void Salvager::tolerate(Bytes path, const std::function<void()>& work) {
  const std::optional<Error> failure = attempt(work);
  if (failure && isFailureOfThisDisk(*failure)) throw Error(*failure);
  if (failure) noteGap(path, {});
}

void Salvager::noteGap(Bytes path, FileRange range) {
  const std::optional<Error> unsettled = attempt([&] { applier_->settle(); });
  if (unsettled && isFailureOfThisDisk(*unsettled)) throw Error(*unsettled);
  const bool isMissing = attempt([&] {
                           const ino_t inode = statBeneath(staged_->root(), path).st_ino;
                           std::vector<FileRange>& ranges = lost_[inode];
                           if (!ranges.empty() && ranges.back().end == range.start) {
                             if ((ranges.back().length() == 0) == (range.length() == 0)) {
                               ranges.back().end = range.end;
                               return;
                             }
                           }
                           ranges.push_back(range);
                         }).has_value();
  if (isMissing) missing_.emplace(path);
}

void Salvager::finish() {
  if (!applier_) throw Error(codes::kTruncated, "nothing of the stream can be read");
  tolerate("", [&] { applier_->settle(); });
  applier_.reset();
  staged_->seal(randomUuid(), 0, false);
  staged_->publish(options_.directory, options_.name, false);
  staged_->commit();
  isPublished_ = true;
  for (const auto& [inode, ranges] : lost_) {
    const std::vector<std::string> paths = inodePaths(staged_->root(), inode);
    for (const FileRange& range : paths.empty() ? std::vector<FileRange>() : ranges) gaps_.push_back({paths[0], range});
  }
  for (const std::string& path : missing_) gaps_.push_back({path, {}});
}

void Salvager::abort(const Error& /*cause*/) {
  applier_.reset();
  staged_.reset();
}

}  // namespace snapferry
