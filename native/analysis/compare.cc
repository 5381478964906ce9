#include "analysis/compare.h"

#include <map>

#include "base/files/allowance.h"
#include "base/files/beneath.h"
#include "base/files/io.h"
#include "base/files/sound_read.h"
#include "base/pool.h"
#include "btrfs/abi.h"
#include "btrfs/inode.h"
#include "verify/entry_facts.h"

namespace snapferry {
namespace {

constexpr size_t kChunkSize = 512 * kKiB;
constexpr size_t kNamesInAJob = 32;
constexpr size_t kLevelsKeptOpen = 16;

// The same directory in both trees.
struct DirectoryPair {
  Fd original;
  Fd copy;
  std::string prefix;

  std::shared_ptr<DirectoryPair> enter(const std::string& name, std::string path) const {
    return std::make_shared<DirectoryPair>(
        DirectoryPair{openDirectory(original.get(), name), openDirectory(copy.get(), name), std::move(path)});
  }
};

// How the data of a file's two copies compare.
struct Content {
  FileRanges lostInOriginal;
  FileRanges lostInCopy;
  // What the copy has lost, or has otherwise than the original.
  FileRanges wrong;

  void compare(uint64_t offset, Bytes expected, Bytes found) {
    for (size_t at = 0; at < expected.size(); at += kLeastBlock) {
      const Bytes block = expected.substr(at, kLeastBlock);
      const bool differs = block != found.substr(at, kLeastBlock) && !lostInOriginal.contains(offset + at);
      if (differs || lostInCopy.contains(offset + at)) wrong.add({offset + at, offset + at + block.size()});
    }
  }
};

class Comparer {
 public:
  Comparer(const std::vector<std::string>& ignoredXattrs, const Cancel& cancel, std::atomic<uint64_t>& bytesRead)
      : ignoredXattrs_(ignoredXattrs), cancel_(cancel), bytesRead_(bytesRead) {}

  std::vector<Finding> run(int original, int copy) {
    auto roots = std::make_shared<DirectoryPair>(DirectoryPair{duplicate(original), duplicate(copy), ""});
    compareEntry(*roots, ".");
    walk(roots, 0);
    pool_.drain();
    return findings_.take();
  }

 private:
  // Far down, a directory is closed while the walk is under it, and is found again from below.
  void walk(std::shared_ptr<DirectoryPair>& pair, size_t depth) {
    for (const std::string& name : compareNames(pair)) {
      const size_t prefixSize = pair->prefix.size();
      std::shared_ptr<DirectoryPair> child = pair->enter(name, pair->prefix + name + "/");
      if (depth >= kLevelsKeptOpen) pair.reset();
      walk(child, depth + 1);
      if (!pair) pair = child->enter("..", child->prefix.substr(0, prefixSize));
    }
  }

  // Returns the subdirectories that both have.
  std::vector<std::string> compareNames(const std::shared_ptr<DirectoryPair>& pair) {
    std::vector<std::string> subdirectories;
    std::vector<std::string> names = listDirectory(pair->original.get());
    std::vector<std::string> copied = listDirectory(pair->copy.get());
    std::sort(copied.begin(), copied.end());
    size_t matched = 0;
    std::vector<std::string> batch;
    const auto submit = [&] {
      pool_.add([this, pair, jobNames = std::exchange(batch, {})] {
        for (const std::string& name : jobNames) compareEntry(*pair, name);
      });
    };
    for (const std::string& name : names) {
      cancel_.throwIfRequested();
      const Stat status = statAt(pair->original.get(), name, name);
      if (!std::binary_search(copied.begin(), copied.end(), name)) {
        if (status.st_ino != abi::kPlaceholderInode) findings_.add(pair->prefix + name, "it is missing");
        continue;
      }
      ++matched;
      batch.push_back(name);
      if (batch.size() == kNamesInAJob || status.st_size > static_cast<off_t>(kMiB)) submit();
      if (S_ISDIR(status.st_mode) && S_ISDIR(statAt(pair->copy.get(), name, name).st_mode))
        subdirectories.push_back(name);
    }
    if (!batch.empty()) submit();
    if (matched == copied.size()) return subdirectories;
    std::sort(names.begin(), names.end());
    for (const std::string& name : copied) {
      if (!std::binary_search(names.begin(), names.end(), name))
        findings_.add(pair->prefix + name, "the snapshot does not have it");
    }
    return subdirectories;
  }

  void compareEntry(const DirectoryPair& pair, const std::string& name) {
    const std::string path = pair.prefix + name;
    OpenEntry original(pair.original.get(), name, path);
    OpenEntry copy(pair.copy.get(), name, path);
    original.facts.ignoreXattrs(ignoredXattrs_);
    copy.facts.ignoreXattrs(ignoredXattrs_);
    const char* problem = differenceOf(original.facts, copy.facts, [] { return true; });
    if (problem == nullptr && !sameLinks(original, copy)) problem = "its hard links differ";
    if (problem != nullptr) return findings_.add(path, problem);
    if (!original.file) return;

    Content content = compareContent(original, copy);
    if (!content.lostInOriginal.empty()) findings_.add({path, "its data cannot be read", std::nullopt, true});
    if (content.wrong.empty()) return;
    if (!content.lostInCopy.empty()) return findings_.add({path, "its data cannot be read", std::move(content.wrong)});
    if (hasChecksums(copy) && !hasChecksums(original))
      return findings_.add({path, "it has no checksums, and differs from the backup, which has", std::nullopt, true});
    findings_.add({path, "its content differs", std::move(content.wrong)});
  }

  static bool hasChecksums(const OpenEntry& entry) {
    constexpr uint64_t kNoChecksums = 1;
    return (readInode(entry.file.get(), 0, entry.inode).value_or(InodeItem()).flags & kNoChecksums) == 0;
  }

  bool sameLinks(const OpenEntry& original, const OpenEntry& copy) {
    if (original.facts.links <= 1) return true;
    const std::lock_guard lock(mutex_);
    return linked_.emplace(original.inode, copy.inode).first->second == copy.inode;
  }

  Content compareContent(const OpenEntry& original, const OpenEntry& copy) {
    thread_local std::string one(kChunkSize, '\0');
    thread_local std::string other(kChunkSize, '\0');
    const uint64_t size = original.facts.size;
    ::posix_fadvise(original.file.get(), 0, 0, POSIX_FADV_DONTNEED);
    ::posix_fadvise(copy.file.get(), 0, 0, POSIX_FADV_DONTNEED);
    // Both disks then work at once.
    ::posix_fadvise(copy.file.get(), 0, kChunkSize, POSIX_FADV_WILLNEED);
    Content content;
    for (uint64_t at = 0; at < size;) {
      cancel_.throwIfRequested();
      const size_t wanted = std::min<uint64_t>(size - at, kChunkSize);
      readSoundParts(original.file.get(), one.data(), wanted, at, content.lostInOriginal, cancel_);
      readSoundParts(copy.file.get(), other.data(), wanted, at, content.lostInCopy, cancel_);
      const Bytes expected(one.data(), wanted);
      content.compare(at, expected, {other.data(), wanted});
      bytesRead_ += wanted;
      at += wanted;
      if (at < size && allZero(expected)) {
        at = std::min(nextData(original.file.get(), at, {}).value_or(size),
                      nextData(copy.file.get(), at, {}).value_or(size));
      }
    }
    return content;
  }

  const std::vector<std::string>& ignoredXattrs_;
  const Cancel& cancel_;
  std::atomic<uint64_t>& bytesRead_;
  Findings findings_;
  std::mutex mutex_;
  std::map<ino_t, ino_t> linked_;
  // A waiting job holds a pair of directories.
  const DescriptorAllowance allowance_{2 * Pool::kJobsForAThread * Pool::threadCount()};
  Pool pool_{allowance_.each(2 * size_t{Pool::threadCount()})};  // last, so that its threads end first
};

}  // namespace

std::vector<Finding> compareTrees(int original, int copy, const std::vector<std::string>& ignoredXattrs,
                                  const Cancel& cancel, std::atomic<uint64_t>& bytesRead) {
  return Comparer(ignoredXattrs, cancel, bytesRead).run(original, copy);
}

}  // namespace snapferry
