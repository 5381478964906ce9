#include "receiver/files/directory_cache.h"

#include "base/error.h"
#include "base/files/beneath.h"

namespace snapferry {
namespace {

constexpr size_t kMaxOpenDirectories = 256;
constexpr size_t kMaxKnownDirectories = 16384;
// Of the directories on a long way, only the first few and the last stay open.
constexpr ptrdiff_t kStepsKeptOpen = 6;

}  // namespace

void Directory::prepareChange() {
  if (times_) return;
  const Stat status = statOf(fd());
  setTimes(status.st_atim, status.st_mtim);
}

Inheritance Directory::inheritance(Bytes path) {
  if (!inheritance_) inheritance_ = Inheritance::of(fd(), path);
  return *inheritance_;
}

Directory* Directory::cachedChild(Bytes name) const {
  const auto found = children_.find(name);
  return found == children_.end() || !found->second->fd_ ? nullptr : found->second.get();
}

void Directory::forget(Bytes name) {
  const auto found = children_.find(name);
  if (found == children_.end()) return;
  found->second->close();
  children_.erase(found);
}

void Directory::close() {
  for (const auto& [name, child] : children_) child->close();
  children_.clear();
  if (times_) check(writeTimes(fd(), nullptr, times_->front(), times_->back()), "set the times of a directory");
  times_.reset();
}

Stat Entry::status(Bytes path) const { return statAt(parent->fd(), name, path); }

DirectoryCache::DirectoryCache(int root) : allowance_(kMaxOpenDirectories), root_(duplicate(root)) {}

Entry DirectoryCache::locate(Bytes path) {
  splitPath(path, parts_);
  if (parts_.empty()) return {&root_, "."};
  return {&descend(root_, parts_.data(), &parts_.back(), path), std::string(parts_.back())};
}

Directory& DirectoryCache::open(const Entry& entry, Bytes path) {
  const Bytes name = entry.name;
  return entry.isRoot() ? root_ : descend(*entry.parent, &name, &name + 1, path);
}

// Follows the names from `first` up to `last`, and opens only what lies under the deepest directory that is open.
Directory& DirectoryCache::descend(Directory& from, const Bytes* first, const Bytes* last, Bytes path) {
  Directory* directory = &from;
  const Bytes* name = first;
  Directory* known = directory;
  for (const Bytes* step = first; step != last; ++step) {
    const auto found = known->children_.find(*step);
    if (found == known->children_.end()) break;
    known = found->second.get();
    if (!known->fd_) continue;
    directory = known;
    name = step + 1;
  }
  for (Fd passing; name != last; ++name) {
    Fd next = openStep(passing ? passing.get() : directory->fd(), *name, path);
    std::unique_ptr<Directory>& child = directory->children_[std::string(*name)];
    if (!child) {
      child = std::make_unique<Directory>();
      ++known_;
    }
    directory = child.get();
    passing.reset();
    const bool staysOpen = name + 1 == last || name - first < kStepsKeptOpen;
    (staysOpen ? directory->fd_ : passing) = std::move(next);
    if (staysOpen) ++opened_;
  }
  return *directory;
}

void DirectoryCache::trim() {
  if (opened_ > allowance_.each() || known_ > kMaxKnownDirectories) flush();
}

void DirectoryCache::flush() {
  root_.close();
  opened_ = known_ = 0;
}

}  // namespace snapferry
