#include "verify/touched.h"

#include <tuple>

#include "btrfs/abi.h"

namespace snapferry {

Touched::Touched(int parent) : isIncremental_(parent >= 0), tracker_(parent, true) {
  touches_.push_back({{abi::kRootInode, false}, {}});
}

void Touched::follow(const Command& command) {
  const CommandType type = command.type();
  if (createsInode(type)) touches_.push_back({{command.u64(Attribute::kIno), true}, {}});
  if (!isIncremental_) return;
  tracker_.follow(command);
  if (changesNames(type)) path_.reset();
  // Each changed inode gets its times.
  const bool hasRange = writesContent(type) && type != CommandType::kTruncate;
  if (!hasRange && type != CommandType::kUtimes) return;
  if (path_ != command.path()) atPath_ = tracker_.find(path_.emplace(command.path()));
  if (!atPath_ || atPath_->isNew) return;

  const FileRange range = hasRange ? rangeOf(command) : FileRange();
  Touch& last = touches_.back();
  if (last.inode.number != atPath_->number || (hasRange && last.range.end != range.start)) {
    touches_.push_back({*atPath_, range});
  } else if (hasRange) {
    last.range.end = range.end;
  }
}

void Touched::sort() {
  std::sort(touches_.begin(), touches_.end(), [](const Touch& one, const Touch& other) {
    return std::tie(one.inode.number, one.range.start) < std::tie(other.inode.number, other.range.start);
  });
}

std::optional<Touched::Inode> Touched::take() {
  if (touches_.empty()) return std::nullopt;
  Inode taken{touches_.front().inode, {}};
  for (; !touches_.empty() && touches_.front().inode.number == taken.inode.number; touches_.pop_front()) {
    taken.inode.isNew = taken.inode.isNew || touches_.front().inode.isNew;
    taken.ranges.add(touches_.front().range);
  }
  return taken;
}

}  // namespace snapferry
