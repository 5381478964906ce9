#include "verify/entry_facts.h"

#include <climits>

#include "base/files/beneath.h"
#include "base/files/xattr.h"

namespace snapferry {
namespace {

std::string linkTarget(int directory, const std::string& name, Bytes path) {
  std::string target(PATH_MAX, '\0');
  target.resize(
      static_cast<size_t>(check(::readlinkat(directory, name.c_str(), target.data(), target.size()), "read", path)));
  return target;
}

std::map<std::string, std::string> xattrsOf(const Fd& file, int directory, const std::string& name, Bytes path) {
  const std::string viaProc = file ? std::string() : procPath(directory, name);
  const auto list = [&](char* into, size_t size) {
    return file ? ::flistxattr(file.get(), into, size) : ::llistxattr(viaProc.c_str(), into, size);
  };
  std::map<std::string, std::string> xattrs;
  const std::string keys = readXattrWith(list, path).value_or("");
  for (const char* key = keys.c_str(); *key != 0; key += std::strlen(key) + 1) {
    const auto get = [&](char* into, size_t size) {
      return file ? ::fgetxattr(file.get(), key, into, size) : ::lgetxattr(viaProc.c_str(), key, into, size);
    };
    xattrs[key] = readXattrWith(get, path).value_or("");
  }
  return xattrs;
}

// Reading must not change a backup that is still writable. Only root and the owner may ask for that.
Fd openUnnoticed(int directory, const std::string& name, Bytes path) {
  constexpr int kFlags = O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC;
  Fd file(::openat(directory, name.c_str(), kFlags | O_NOATIME));
  return file ? std::move(file) : Fd(check(::openat(directory, name.c_str(), kFlags), "open", path));
}

}  // namespace

OpenEntry::OpenEntry(int directory, const std::string& name, Bytes path) {
  const Stat status = statAt(directory, name, path);
  inode = status.st_ino;
  facts.mode = status.st_mode;
  facts.owner = status.st_uid;
  facts.group = status.st_gid;
  facts.device = status.st_rdev;
  facts.modified = {status.st_mtim.tv_sec, status.st_mtim.tv_nsec};
  if (!S_ISDIR(status.st_mode)) facts.links = status.st_nlink;
  if (S_ISLNK(status.st_mode)) facts.linkTarget = linkTarget(directory, name, path);
  if (S_ISREG(status.st_mode)) {
    facts.size = static_cast<uint64_t>(status.st_size);
    file = openUnnoticed(directory, name, path);
  }
  facts.xattrs = xattrsOf(file, directory, name, path);
}

const char* differenceOf(const EntryFacts& original, const EntryFacts& copy, const std::function<bool()>& sameContent) {
  if (original.mode != copy.mode) return "its type or mode differs";
  if (original.owner != copy.owner || original.group != copy.group) return "its owner differs";
  if (original.size != copy.size || !sameContent()) return "its content differs";
  if (original.linkTarget != copy.linkTarget) return "its link target differs";
  if (original.device != copy.device) return "its device number differs";
  if (original.modified != copy.modified) return "its mtime differs";
  if (original.links != copy.links) return "its hard links differ";
  return original.xattrs == copy.xattrs ? nullptr : "its xattrs differ";
}

}  // namespace snapferry
