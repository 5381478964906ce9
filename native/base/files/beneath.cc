#include "base/files/beneath.h"

#include <climits>

#include "base/error.h"

namespace snapferry {
namespace {

[[noreturn]] void refuse(Bytes path, const char* reason) {
  throw Error(codes::kUnsafe, "refused the path " + quote(path) + ": " + reason);
}

struct Leaf {
  Fd parent;
  std::string name;
};

Leaf walkToLeaf(int root, Bytes path) {
  std::vector<Bytes> parts;
  splitPath(path, parts);
  Leaf leaf{duplicate(root), parts.empty() ? "." : std::string(parts.back())};
  for (size_t i = 0; i + 1 < parts.size(); ++i) leaf.parent = openStep(leaf.parent.get(), parts[i], path);
  return leaf;
}

}  // namespace

Stat statAt(int parent, const std::string& name, Bytes path) {
  Stat status{};
  check(readStatus(parent, name.c_str(), &status, AT_SYMLINK_NOFOLLOW), "find", path);
  return status;
}

void splitPath(Bytes path, std::vector<Bytes>& parts) {
  parts.clear();
  if (path.size() > PATH_MAX + 2) refuse(path.substr(0, 80), "it is longer than the kernel allows");
  if (startsWith(path, "/")) refuse(path, "it is absolute, so it leaves the subvolume");
  if (path.find('\0') != Bytes::npos) refuse(path, "it contains a NUL byte");
  for (Bytes rest = path; !rest.empty();) {
    const Bytes part = rest.substr(0, rest.find('/'));
    if (part == "..") refuse(path, "it could leave the subvolume by '..'");
    if (!part.empty() && part != ".") parts.push_back(part);
    rest.remove_prefix(std::min(rest.size(), part.size() + 1));
  }
}

Fd openStep(int parent, Bytes name, Bytes path) {
  const std::string step(name);
  Fd directory(::openat(parent, step.c_str(), kDirectoryFlags));
  if (directory) return directory;
  const int number = errno;
  if (S_ISLNK(statAt(parent, step, path).st_mode)) refuse(path, "it could leave the subvolume through a symlink");
  throw systemError(number, "reach", path);
}

Fd openRegular(int parent, const std::string& name, int access, Bytes path) {
  const mode_t mode = statAt(parent, name, path).st_mode;
  if (S_ISLNK(mode)) refuse(path, "it could leave the subvolume through a symlink");
  if (!S_ISREG(mode)) refuse(path, "it is not a regular file");
  return Fd(check(::openat(parent, name.c_str(), access | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC), "open", path));
}

Fd openFileBeneath(int root, Bytes path, int access) {
  const Leaf leaf = walkToLeaf(root, path);
  return openRegular(leaf.parent.get(), leaf.name, access, path);
}

Fd openDirectoryBeneath(int root, Bytes path) {
  const Leaf leaf = walkToLeaf(root, path);
  return openStep(leaf.parent.get(), leaf.name, path);
}

std::pair<int, std::string> FolderCache::locate(Bytes path) {
  std::vector<Bytes> parts;
  splitPath(path, parts);
  if (parts.empty()) return {root_, "."};
  const Bytes prefix = path.substr(0, static_cast<size_t>(parts.back().data() - path.data()));
  if (!folder_ || prefix != prefix_) {
    folder_ = walkToLeaf(root_, path).parent;
    prefix_ = prefix;
  }
  return {folder_.get(), std::string(parts.back())};
}

Stat statBeneath(int root, Bytes path) {
  const Leaf leaf = walkToLeaf(root, path);
  return statAt(leaf.parent.get(), leaf.name, path);
}

}  // namespace snapferry
