#include "verify/describer.h"

#include "base/files/beneath.h"
#include "base/files/io.h"
#include "base/pool.h"
#include "stream/writer.h"
#include "verify/digests.h"
#include "verify/expectation.h"
#include "verify/touched.h"

namespace snapferry {
namespace {

// A changed file up to this size is compared whole.
constexpr uint64_t kSmallFile = kMiB;
constexpr uint64_t kDataInExpectation = 8 * kMiB;
constexpr size_t kInodesInJob = 32;
constexpr size_t kJobsInBlock = 32;

class Describer {
 public:
  Describer(BlockSource stream, SendOptions send, const Cancel& cancel)
      : stream_(std::move(stream)), send_(std::move(send)), cancel_(cancel), touched_(send_.parent) {}

  std::optional<Block> next() {
    if (!streamHasEnded_) return passOn();
    if (isDone_) return std::nullopt;
    const std::optional<Error> failure = attempt([&] {
      largeParts_.empty() ? describeSomeInodes() : describeSomeParts();
      pool_.drain();
    });
    if (failure && failure->number() == EIO) throw Error(codes::kSendFailed, failure->what(), EIO);
    if (failure) throw Error(*failure);
    if (isDone_) commands_ += Expectation().encode() + CommandWriter(CommandType::kEnd, send_.version).finish();
    return Block::owning(std::exchange(commands_, {}), send_.version, false);
  }

 private:
  struct LargePart {
    uint64_t inode;
    std::shared_ptr<const std::string> path;
    FileRange range;
  };

  std::optional<Block> passOn() {
    std::optional<Block> block = stream_();
    if (!block) return block;
    block->forEach([&](const Command& command) {
      touched_.follow(command);
      streamHasEnded_ = command.type() == CommandType::kEnd;
    });
    if (!streamHasEnded_) return block;
    block->bytes.remove_suffix(kCommandHeaderSize);
    touched_.sort();
    // A send can still fail after its last command.
    while (stream_()) continue;
    return block;
  }

  void describeSomeInodes() {
    for (size_t job = 0; job < kJobsInBlock; ++job) {
      std::vector<Touched::Inode> inodes;
      for (std::optional<Touched::Inode> each; inodes.size() < kInodesInJob && (each = touched_.take());)
        inodes.push_back(std::move(*each));
      isDone_ = job == 0 && inodes.empty();
      if (inodes.empty()) return;
      pool_.add([this, inodes = std::move(inodes)] {
        FolderCache folders(send_.snapshot);
        for (const Touched::Inode& each : inodes) describe(each, folders);
      });
    }
  }

  void describe(const Touched::Inode& touched, FolderCache& folders) {
    cancel_.throwIfRequested();
    const std::vector<std::string> paths = inodePaths(send_.snapshot, touched.inode.number);
    if (paths.empty()) return;
    const std::string& path = paths.front();
    const auto [folder, name] = folders.locate(path);
    OpenEntry entry(folder, name, path);
    digestXattrs(entry.facts);
    Expectation expected{Expectation::Kind::kEntry, path, {}, {}, {}, entry.facts};
    if (S_ISDIR(entry.facts.mode)) expected.digest = listingDigest(openDirectory(folder, name).get());
    const FileRanges ranges = entry.file ? rangesToCompare(touched, entry.facts.size) : FileRanges();
    if (!ranges.empty() && entry.facts.size <= kSmallFile) expected.range = {0, entry.facts.size};
    if (entry.file) expected.digest = contentDigest(entry.file.get(), expected.range, path, cancel_);

    const std::lock_guard lock(mutex_);
    commands_ += expected.encode();
    for (size_t i = 1; i < paths.size(); ++i)
      commands_ += Expectation{Expectation::Kind::kLink, paths[i], path, {}, {}, {}}.encode();
    if (entry.facts.size <= kSmallFile) return;
    const auto shared = std::make_shared<const std::string>(path);
    for (const FileRange& range : ranges) largeParts_.push_back({touched.inode.number, shared, range});
  }

  FileRanges rangesToCompare(const Touched::Inode& touched, uint64_t size) const {
    constexpr uint64_t kLargestSector = 64 * kKiB;
    const std::optional<InodeItem> before =
        touched.inode.isNew ? std::nullopt : readInode(send_.parent, 0, touched.inode.number);
    uint64_t allFrom = size;
    if (!before) {
      allFrom = 0;
    } else if (size <= kSmallFile) {
      // Most files that were only read have a new access time, and nothing else.
      const InodeItem now = readInode(send_.snapshot, 0, touched.inode.number).value_or(InodeItem());
      if (now.changed != before->changed || size != before->size) allFrom = 0;
    } else if (size != before->size) {
      allFrom = std::min(size, before->size) / kLargestSector * kLargestSector;
    }
    FileRanges ranges;
    for (const FileRange& range : touched.ranges) ranges.add({range.start, std::min(range.end, allFrom)});
    ranges.add({allFrom, size});
    return ranges;
  }

  // Only called while no job is adding parts.
  void describeSomeParts() {
    for (size_t job = 0; job < kJobsInBlock && !largeParts_.empty(); ++job) {
      LargePart part = largeParts_.front();
      if (part.range.length() > kDataInExpectation) {
        const Fd file = openFile(send_.snapshot, part.inode);
        const uint64_t data = nextData(file.get(), part.range.start, *part.path).value_or(part.range.end);
        part.range.end = std::min(part.range.end, data + kDataInExpectation);
      }
      largeParts_.front().range.start = part.range.end;
      if (largeParts_.front().range.length() == 0) largeParts_.pop_front();
      pool_.add([this, part] {
        Expectation expected{Expectation::Kind::kContent, *part.path, {}, part.range, {}, {}};
        expected.digest = contentDigest(openFile(send_.snapshot, part.inode).get(), part.range, *part.path, cancel_);
        const std::lock_guard lock(mutex_);
        commands_ += expected.encode();
      });
    }
  }

  BlockSource stream_;
  const SendOptions send_;
  const Cancel& cancel_;
  Touched touched_;
  bool streamHasEnded_ = false;
  bool isDone_ = false;
  std::mutex mutex_;
  std::deque<LargePart> largeParts_;
  std::string commands_;
  Pool pool_;  // last, so that its threads end first
};

}  // namespace

BlockSource withExpectations(BlockSource stream, const SendOptions& send, const Cancel& cancel) {
  return [describer = std::make_shared<Describer>(std::move(stream), send, cancel)] { return describer->next(); };
}

}  // namespace snapferry
