#include "receiver/staging.h"

#include <sys/file.h>

#include <cstdio>
#include <random>

#include "base/error.h"
#include "btrfs/filesystem/filesystem.h"
#include "btrfs/filesystem/qgroup.h"
#include "btrfs/subvolume.h"

namespace snapferry {
namespace {

// Closes the gap between a subvolume's creation and its lock, in which a sweep would take it for abandoned.
Fd lockDirectory(int directory, int operation) {
  Fd own = openDirectory(directory, ".");
  while (::flock(own.get(), operation) < 0) {
    if (errno != EINTR) throw systemError(errno, "lock the staging directory");
  }
  return own;
}

}  // namespace

std::string unfinishedName() {
  std::random_device random;
  std::string bytes;
  append(bytes, random());
  append(bytes, random());
  return kUnfinishedPrefix + hex(bytes);
}

std::string spareName(const std::string& series, uint64_t qgroup) {
  return kUnfinishedPrefix + ("next-" + series + "-" + std::to_string(qgroup));
}

StagedSubvolume::StagedSubvolume(int directory, int base, uint64_t qgroup)
    : directory_(directory), name_(unfinishedName()) {
  const Fd guard = lockDirectory(directory, LOCK_SH);
  if (base < 0) {
    createSubvolume(directory, name_, qgroup);
  } else {
    createSnapshot(base, directory, name_, false, qgroup);
  }
  root_ = openDirectory(directory, name_);
  check(::flock(root(), LOCK_EX), "lock", name_);
}

StagedSubvolume::~StagedSubvolume() {
  // If this fails, the next sweep tries again.
  if (owned_) attempt([&] { discardSubvolume(directory_, name_); });
}

std::unique_ptr<StagedSubvolume> StagedSubvolume::takeSpare(int directory, const std::string& name) {
  const Fd guard = lockDirectory(directory, LOCK_SH);
  Fd root(::openat(directory, name.c_str(), kDirectoryFlags));
  if (!root || !isSubvolumeRoot(root.get()) || ::flock(root.get(), LOCK_EX | LOCK_NB) < 0) return nullptr;
  return std::unique_ptr<StagedSubvolume>(new StagedSubvolume(directory, name, std::move(root)));
}

bool StagedSubvolume::standsFor(int base) const {
  // Its creation will count as the backup's arrival.
  constexpr int64_t kOldestSpareSeconds = 60;
  const SubvolumeInfo own = subvolumeInfo(root());
  const SubvolumeInfo wanted = subvolumeInfo(base);
  // A run that was killed leaves one that it has written to, which has raised its ctransid.
  return own.parentUuid == wanted.uuid && own.ctransid == wanted.ctransid && !own.readOnly &&
         own.receivedUuid.isNull() && std::abs(::time(nullptr) - own.createdAt.first) <= kOldestSpareSeconds;
}

void StagedSubvolume::seal(const Uuid& uuid, uint64_t ctransid, bool isWritten) {
  if (!isWritten) flushFilesystem(root());
  markReceived(root(), uuid, ctransid);
  // The mark was a commit, so this one mostly just reports failed writes. Data that came later needs a new mark.
  flushFilesystem(root());
  if (const SubvolumeInfo info = subvolumeInfo(root()); info.ctransid > info.rtransid)
    markReceived(root(), uuid, ctransid);
}

void StagedSubvolume::publish(int destination, const std::string& name, bool replace) {
  // The kernel does not let a read-only subvolume change its directory, so it moves first, under its hidden name.
  if (destination != directory_) moveTo(destination, name_);
  setReadOnly(root(), true);
  if (const SubvolumeInfo info = subvolumeInfo(root()); info.ctransid > info.rtransid) {
    throw Error(codes::kIncomplete, "another program wrote to " + quote(name) + " while it was being sealed");
  }
  if (replace) {
    flushFilesystem(root());
    check(::renameat2(destination, name_.c_str(), destination, name.c_str(), RENAME_EXCHANGE), "replace", name);
    swapped_ = true;
  } else {
    moveTo(destination, name);
  }
}

void StagedSubvolume::commit() {
  flushFilesystem(root());
  // After a swap, the hidden name is the old one's.
  owned_ = swapped_;
}

void StagedSubvolume::keepAs(const std::string& name) {
  moveTo(directory_, name);
  owned_ = false;
}

void StagedSubvolume::moveTo(int directory, const std::string& name) {
  if (::renameat2(directory_, name_.c_str(), directory, name.c_str(), RENAME_NOREPLACE) < 0) {
    const int number = errno;
    throw systemError(number, "put the subvolume in place as", name,
                      number == EEXIST ? codes::kNameTaken : codes::kSystem);
  }
  directory_ = directory;
  name_ = name;
}

size_t sweepUnfinished(int directory) {
  size_t removed = 0;
  Fd guard;
  for (const std::string& name : listDirectory(directory)) {
    if (!startsWith(name, kUnfinishedPrefix)) continue;
    if (!guard) guard = lockDirectory(directory, LOCK_EX);
    if (const size_t plus = name.find('+'); plus != std::string::npos) {
      const Fd leader(::openat(directory, name.substr(0, plus).c_str(), kDirectoryFlags));
      if (leader && ::flock(leader.get(), LOCK_EX | LOCK_NB) < 0) continue;
    }
    const Fd root(::openat(directory, name.c_str(), kDirectoryFlags));
    if (!root || !isSubvolumeRoot(root.get()) || ::flock(root.get(), LOCK_EX | LOCK_NB) < 0) continue;
    if (!attempt([&] { discardSubvolume(directory, name); })) ++removed;
  }
  return removed;
}

void discardSubvolume(int directory, const std::string& name) {
  const uint64_t id = subvolumeId(openDirectory(directory, name).get());
  deleteSubvolume(directory, name);
  tryRemoveQgroup(directory, id);
}

}  // namespace snapferry
