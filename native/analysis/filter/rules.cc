#include "analysis/filter/rules.h"

#include "base/error.h"
#include "base/files/beneath.h"
#include "base/files/io.h"

namespace snapferry {
namespace {

// See https://bford.info/cachedir/
constexpr const char* kCacheTagName = "CACHEDIR.TAG";
constexpr Bytes kCacheTagSignature = "Signature: 8a477f597d28d172789f06886806bc55";
constexpr Bytes kPrivateFolderName = ".snapferry";

bool hasCacheTag(int directory, Bytes path) {
  Stat status{};
  if (readStatus(directory, kCacheTagName, &status, AT_SYMLINK_NOFOLLOW) < 0 || !S_ISREG(status.st_mode)) return false;
  std::string start(kCacheTagSignature.size(), '\0');
  // A tag that cannot be read marks nothing, so the files beside it are backed up.
  attempt([&] {
    const Fd tag = openRegular(directory, kCacheTagName, O_RDONLY | O_NOATIME, path);
    readAt(tag.get(), start.data(), start.size(), 0, path);
  });
  return start == kCacheTagSignature;
}

}  // namespace

DirectoryRules::DirectoryRules(const IgnorePatterns& patterns, const FileRules& rules)
    : caches_(rules.caches), progress_(patterns.atTop()) {
  std::vector<Bytes> way;
  splitPath(rules.within, way);
  for (const Bytes name : way) *this = inside(std::string(name));
}

void DirectoryRules::readTag(int directory, Bytes path) {
  if (caches_ && state_ == State::kOrdinary && hasCacheTag(directory, path)) state_ = State::kCache;
}

bool DirectoryRules::excludes(const std::string& name, bool isDirectory) const {
  if (state_ == State::kOrdinary) return IgnorePatterns::excludes(progress_, name, isDirectory);
  return state_ == State::kExcluded || (state_ == State::kCache && name != kCacheTagName);
}

DirectoryRules DirectoryRules::inside(const std::string& name) const {
  if (excludes(name, true)) return {State::kExcluded, caches_, {}};
  // A pattern such as *.lock is not meant for the state in a snapshot folder.
  if (state_ == State::kPrivate || name == kPrivateFolderName) return {State::kPrivate, caches_, {}};
  return {State::kOrdinary, caches_, IgnorePatterns::inside(progress_, name)};
}

}  // namespace snapferry
