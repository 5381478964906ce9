#include "receiver/applier.h"

#include <sys/sysmacros.h>

#include "base/error.h"
#include "base/files/beneath.h"

namespace snapferry {
namespace {

using A = Attribute;
using T = CommandType;

// Neighbours tend to share a mode, so creating with the last one seen saves most chmod calls.
mode_t likelyMode(const Command& chmod) { return (chmod.u64(A::kMode) & 0777) | S_IRUSR | S_IWUSR; }

int makeSpecial(const Command& command, const Entry& entry) {
  const int directory = entry.parent->fd();
  const char* name = entry.name.c_str();
  if (command.type() == T::kSymlink) return ::symlinkat(command.text(A::kPathLink).c_str(), directory, name);
  if (command.type() == T::kMkfifo) return ::mknodat(directory, name, S_IFIFO | 0600, 0);
  if (command.type() == T::kMksock) return ::mknodat(directory, name, S_IFSOCK | 0600, 0);
  // The kernel's 32-bit encoding: the minor number's high bits come above the major number.
  const uint64_t device = command.u64(A::kRdev);
  return ::mknodat(directory, name, (command.u64(A::kMode) & S_IFMT) | 0600,
                   makedev((device >> 8) & 0xfff, (device & 0xff) | ((device >> 12) & 0xfff00)));
}

}  // namespace

Applier::Applier(int root, const Uuid& uuid, Relatives& relatives, const WriteOptions& options, XattrSkips& skips,
                 Threading threading)
    : uuid_(uuid), relatives_(relatives), context_{options, skips, {}}, directories_(root), workers_(threading) {
  if (options.original >= 0 && options.originalParent >= 0) originals_.emplace(options.originalParent, true);
}

void Applier::apply(const Command& command, const Block& block) {
  directories_.trim();
  if (originals_) originals_->follow(command);
  if (pending_ && createUnderFinalName(Command(pending_->raw, block.version), command)) return pending_.reset();
  createPending();
  if (createsInode(command.type())) {
    pending_ = {command.raw(), block};
    return;
  }
  if (writesContent(command.type())) return changeContent(command, block);
  switch (command.type()) {
    case T::kRename: return rename(command);
    case T::kLink: return link(command);
    case T::kUnlink:
    case T::kRmdir: return remove(command);
    default: return changeMetadata(command, block);
  }
}

void Applier::settle() {
  createPending();
  workers_.drain();
  directories_.flush();
}

// The kernel makes each inode under a temporary name and renames it at once. Making it in place saves the
// dearest call. If that fails, say because the name is taken, the two steps are tried as they were sent.
bool Applier::createUnderFinalName(const Command& creation, const Command& next) {
  if (next.type() != T::kRename || next.path() != creation.path()) return false;
  directories_.locate(creation.path());  // an unsafe name is refused although it is not used
  const Bytes path = next.bytes(A::kPathTo);
  const std::optional<Error> failure = attempt([&] { create(creation, path); });
  if (failure && failure->number() != EEXIST) {
    pending_.reset();
    throw Error(*failure);
  }
  return !failure;
}

void Applier::createPending() {
  if (!pending_) return;
  const Creation creation = *std::exchange(pending_, std::nullopt);
  const Command command(creation.raw, creation.block.version);
  create(command, command.path());
}

Entry Applier::locateForChange(Bytes path) {
  Entry entry = directories_.locate(path);
  if (entry.isRoot()) throw Error(codes::kUnsafe, "refused to create, move or remove the subvolume's root");
  entry.parent->prepareChange();
  return entry;
}

void Applier::create(const Command& command, Bytes path) {
  const Entry entry = locateForChange(path);
  if (command.type() == T::kMkfile) return createFile(entry, path);
  const Inheritance inherited = entry.parent->inheritance(path);
  if (command.type() == T::kMkdir) {
    check(::mkdirat(entry.parent->fd(), entry.name.c_str(), likelyDirectoryMode_ | S_IXUSR), "create", path);
    const int directory = directories_.open(entry, path).fd();
    if (inherited.acl || inherited.compression) {
      InodeEditor(directory, statOf(directory), true, context_.skips).dropInherited(inherited, path);
    }
    return;
  }
  check(makeSpecial(command, entry), "create", path);
  if (inherited.acl)
    InodeEditor(entry.parent->fd(), entry.name, entry.status(path), context_.skips).dropInherited(inherited, path);
}

void Applier::createFile(const Entry& entry, Bytes path) {
  Fd fd(
      check(::openat(entry.parent->fd(), entry.name.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, likelyFileMode_),
            "create", path));
  const Stat status = statOf(fd.get());
  auto file = std::make_shared<FileWriter>(std::move(fd), status, true, path, context_);
  file->editor().dropInherited(entry.parent->inheritance(path), path);
  workers_.begin(std::move(file));
  currentPath_ = path;
}

void Applier::rename(const Command& command) {
  const Bytes toPath = command.bytes(A::kPathTo);
  const Entry from = locateForChange(command.path());
  const Entry to = locateForChange(toPath);
  if (::renameat(from.parent->fd(), from.name.c_str(), to.parent->fd(), to.name.c_str()) < 0) {
    const int number = errno;
    throw systemError(number, "rename " + quote(command.path()) + " to", toPath);
  }
  // The rename succeeded, so neither name was above the other's directory, and both parents stay open.
  from.parent->forget(from.name);
  to.parent->forget(to.name);
  currentPath_.reset();
}

void Applier::link(const Command& command) {
  const Entry existing = directories_.locate(command.bytes(A::kPathLink));
  const Entry added = locateForChange(command.path());
  check(::linkat(existing.parent->fd(), existing.name.c_str(), added.parent->fd(), added.name.c_str(), 0),
        "create the hard link", command.path());
}

void Applier::remove(const Command& command) {
  const Entry entry = locateForChange(command.path());
  entry.parent->forget(entry.name);
  currentPath_.reset();
  check(::unlinkat(entry.parent->fd(), entry.name.c_str(), command.type() == T::kRmdir ? AT_REMOVEDIR : 0), "remove",
        command.path());
}

void Applier::changeContent(const Command& command, const Block& block) {
  std::shared_ptr<Fd> source = command.type() == T::kClone ? openCloneSource(command) : nullptr;
  if (!isCurrentFile(command.path())) selectFile(directories_.locate(command.path()), command.path());
  workers_.add(command, block, std::move(source));
}

std::shared_ptr<Fd> Applier::openCloneSource(const Command& command) {
  const Uuid uuid = command.uuid(A::kCloneUuid);
  const Bytes path = command.bytes(A::kClonePath);
  if (uuid != uuid_) {
    return std::make_shared<Fd>(openFileBeneath(relatives_.find(uuid, command.u64(A::kCloneCtransid)), path));
  }
  const Entry entry = directories_.locate(path);
  auto source = std::make_shared<Fd>(openRegular(entry.parent->fd(), entry.name, O_RDONLY, path));
  const ino_t inode = statOf(source->get()).st_ino;
  // A clone within the current file is already behind that file's writes.
  const bool withinFile = isCurrentFile(command.path()) && workers_.current()->inode() == inode;
  if (withinFile) return source;
  if (workers_.isWriting(inode)) workers_.drain();
  workers_.noteReader(inode, source);
  return source;
}

void Applier::changeMetadata(const Command& command, const Block& block) {
  const Bytes path = command.path();
  if (!isCurrentFile(path)) {
    const Entry entry = directories_.locate(path);
    if (Directory* cached = entry.parent->cachedChild(entry.name)) return changeDirectory(*cached, command);
    const Stat status = entry.status(path);
    if (S_ISDIR(status.st_mode)) return changeDirectory(directories_.open(entry, path), command);
    if (!S_ISREG(status.st_mode)) {
      InodeEditor editor(entry.parent->fd(), entry.name, status, context_.skips);
      editor.apply(command);
      return editor.finish(path);
    }
    selectFile(entry, path);
  }
  if (command.type() == T::kChmod) likelyFileMode_ = likelyMode(command);
  workers_.add(command, block);
}

void Applier::changeDirectory(Directory& directory, const Command& command) {
  if (command.type() == T::kUtimes) return directory.setTimes(command.time(A::kAtime), command.time(A::kMtime));
  if (command.type() == T::kChmod) likelyDirectoryMode_ = likelyMode(command);
  if (command.type() == T::kSetXattr || command.type() == T::kRemoveXattr) directory.xattrsChanged();
  InodeEditor(directory.fd(), statOf(directory.fd()), false, context_.skips).apply(command);
}

// Files are told apart by inode: the same path text can name another file after a rename.
void Applier::selectFile(const Entry& entry, Bytes path) {
  Fd fd = openRegular(entry.parent->fd(), entry.name, O_WRONLY, path);
  const ino_t inode = statOf(fd.get()).st_ino;
  if (workers_.current() == nullptr || workers_.current()->inode() != inode) {
    if (workers_.isWriting(inode) || workers_.isReading(inode)) workers_.drain();
    const Stat status = statOf(fd.get());
    auto file = std::make_shared<FileWriter>(std::move(fd), status, false, path, context_);
    if (const auto original = originals_ ? originals_->find(path) : std::nullopt)
      file->setOriginalInode(original->number);
    workers_.begin(std::move(file));
  }
  currentPath_ = path;
}

}  // namespace snapferry
