#include "receiver/files/inode_editor.h"

#include <linux/fs.h>

#include "base/files/xattr.h"
#include "btrfs/filesystem/filesystem.h"
#include "btrfs/flags.h"

namespace snapferry {
namespace {

constexpr mode_t kPermissionBits = 07777;

uint32_t ownerId(const Command& command, Attribute attribute) {
  const uint64_t id = command.u64(attribute);
  if (id >= UINT32_MAX) throw systemError(EINVAL, "change the owner of", command.path());
  return static_cast<uint32_t>(id);
}

}  // namespace

Inheritance Inheritance::of(int directory, Bytes path) {
  if (::flistxattr(directory, nullptr, 0) == 0) return {};
  return {readXattr(directory, kDefaultAcl, path).has_value(),
          readXattr(directory, kCompressionProperty, path).has_value()};
}

InodeEditor::InodeEditor(int fd, const Stat& status, bool isNew, XattrSkips& skips)
    : InodeEditor(fd, std::string(), status, skips) {
  capabilityKnown_ = isNew || S_ISDIR(mode_);
}

InodeEditor::InodeEditor(int directory, std::string name, const Stat& status, XattrSkips& skips)
    : fd_(directory),
      name_(std::move(name)),
      mode_(status.st_mode),
      uid_(status.st_uid),
      gid_(status.st_gid),
      skips_(skips),
      capabilityKnown_(false) {}

void InodeEditor::apply(const Command& command) {
  switch (command.type()) {
    case CommandType::kChown: return chown(command);
    case CommandType::kChmod: return chmod(command.u64(Attribute::kMode) & kPermissionBits, command.path());
    case CommandType::kUtimes: return setTimes(command);
    case CommandType::kSetXattr: return setXattr(command);
    case CommandType::kRemoveXattr: return removeXattr(command.text(Attribute::kXattrName), command.path());
    case CommandType::kFileattr: return setFlags(command);
    default: throw systemError(EINVAL, commandName(command.type()), command.path());
  }
}

void InodeEditor::dropInherited(Inheritance inherited, Bytes path) {
  if (inherited.acl && !S_ISLNK(mode_)) removeXattr(kAccessAcl, path);
  if (inherited.acl && S_ISDIR(mode_)) removeXattr(kDefaultAcl, path);
  if (inherited.compression && isOpen()) removeXattr(kCompressionProperty, path);
}

void InodeEditor::protectCapability(Bytes path) {
  if (!capabilityKnown_) {
    capability_ = readXattrWith(
        [&](char* into, size_t size) {
          return isOpen() ? ::fgetxattr(fd_, kCapability, into, size)
                          : ::lgetxattr(procPath(fd_, name_).c_str(), kCapability, into, size);
        },
        path);
  }
  capabilityKnown_ = true;
  capabilityDropped_ = true;
}

void InodeEditor::finish(Bytes path) {
  if (capabilityDropped_ && capability_) check(writeXattr(kCapability, *capability_), "keep the capabilities of", path);
  capabilityDropped_ = false;
}

void InodeEditor::chown(const Command& command) {
  const uid_t uid = ownerId(command, Attribute::kUid);
  const gid_t gid = ownerId(command, Attribute::kGid);
  if (uid == uid_ && gid == gid_) return;
  protectCapability(command.path());
  check(::fchownat(fd_, name_.c_str(), uid, gid, AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW), "change the owner of",
        command.path());
  uid_ = uid;
  gid_ = gid;
  // No CHMOD follows when the source's mode is what it was, so the set-id bits must be put back here.
  if ((mode_ & (S_ISUID | S_ISGID)) != 0) {
    const mode_t before = mode_ & kPermissionBits;
    refresh(command.path());
    chmod(before, command.path());
  }
}

void InodeEditor::chmod(mode_t permissions, Bytes path) {
  if (S_ISLNK(mode_)) {
    throw Error(codes::kUnsafe, "refused chmod of " + quote(path) + ": it could leave the subvolume through a symlink");
  }
  if ((mode_ & kPermissionBits) == permissions) return;
  check(isOpen() ? ::fchmod(fd_, permissions) : ::fchmodat(fd_, name_.c_str(), permissions, 0), "change the mode of",
        path);
  mode_ = (mode_ & S_IFMT) | permissions;
}

void InodeEditor::setTimes(const Command& command) const {
  check(writeTimes(fd_, isOpen() ? nullptr : name_.c_str(), command.time(Attribute::kAtime),
                   command.time(Attribute::kMtime)),
        "set the times of", command.path());
}

int InodeEditor::writeXattr(const char* name, Bytes value) const {
  return isOpen() ? ::fsetxattr(fd_, name, value.data(), value.size(), 0)
                  : ::lsetxattr(procPath(fd_, name_).c_str(), name, value.data(), value.size(), 0);
}

std::optional<Error> InodeEditor::tryToSet(const std::string& name, Bytes value, Bytes path) {
  int number = writeXattr(name.c_str(), value) < 0 ? errno : 0;
  if (number == ENOSPC) {
    const uint32_t nodeSize = filesystemInfo(fd_).nodeSize;
    if (!xattrFits(name, value, nodeSize)) return xattrTooLarge(name, value, path, nodeSize);
    // A value grows only within its leaf, while a new one can have the leaf split.
    removeXattr(name, path);
    number = writeXattr(name.c_str(), value) < 0 ? errno : 0;
  }
  if (number == 0) return std::nullopt;
  const bool rejected = number == EOPNOTSUPP || number == EINVAL || number == EPERM || number == EACCES;
  return systemError(number, "set the xattr " + quote(name) + " on", path,
                     rejected ? codes::kXattrRejected : codes::kSystem);
}

void InodeEditor::setXattr(const Command& command) {
  const std::string name = command.text(Attribute::kXattrName);
  const Bytes value = command.bytes(Attribute::kXattrData);
  if (const std::optional<Error> failure = tryToSet(name, value, command.path())) {
    if (!failure->is(codes::kXattrRejected) || !skips_.allow(command.path(), name)) throw Error(*failure);
    // An older value would pass for the current one.
    attempt([&] { removeXattr(name, command.path()); });
    return;
  }
  if (name == kAccessAcl) refresh(command.path());  // an ACL also sets the mode
  if (name == kCapability) {
    capability_ = value;
    capabilityKnown_ = true;
    capabilityDropped_ = false;
  }
}

void InodeEditor::removeXattr(const std::string& name, Bytes path) {
  const int result =
      isOpen() ? ::fremovexattr(fd_, name.c_str()) : ::lremovexattr(procPath(fd_, name_).c_str(), name.c_str());
  const int number = errno;
  // Absent is what was asked for, and an xattr that the target cannot hold is absent.
  if (result < 0 && number != ENODATA && number != EOPNOTSUPP) {
    throw systemError(number, "remove the xattr " + quote(name) + " from", path);
  }
  if (name == kCapability) {
    capability_.reset();
    capabilityKnown_ = true;
  }
}

// Immutable and append-only would block the next incremental, and NOCOW would switch checksums off,
// so a backup takes only the flags that do no harm.
void InodeEditor::setFlags(const Command& command) const {
  constexpr std::array<std::pair<uint64_t, int>, 4> kHarmless{
      {{1U << 5, FS_SYNC_FL}, {1U << 8, FS_NODUMP_FL}, {1U << 9, FS_NOATIME_FL}, {1U << 10, FS_DIRSYNC_FL}}};
  const uint64_t wanted = command.u64(Attribute::kFileattr);
  if (!isOpen()) return;
  int flags = inodeFlags(fd_, command.path());
  const int before = flags;
  for (const auto& [btrfsFlag, flag] : kHarmless) flags = (wanted & btrfsFlag) != 0 ? flags | flag : flags & ~flag;
  if (flags != before) setInodeFlags(fd_, flags, command.path());
}

void InodeEditor::refresh(Bytes path) {
  Stat status{};
  check(readStatus(fd_, name_.c_str(), &status, AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW), "inspect", path);
  mode_ = status.st_mode;
}

}  // namespace snapferry
