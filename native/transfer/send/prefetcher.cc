#include "transfer/send/prefetcher.h"

#include "btrfs/abi.h"
#include "btrfs/subvolume.h"

namespace snapferry {
namespace {

constexpr size_t kRequestsAhead = 512;
constexpr uint64_t kBytesAhead = 32 * kMiB;
constexpr uint64_t kLargestRequest = 2 * kMiB;

}  // namespace

Prefetcher::Prefetcher(SendOptions send)
    : send_(std::move(send)), requestsAhead_(kRequestsAhead), thread_([this] {
        attempt([&] { scan(); });
        std::unique_lock lock(mutex_);
        advanced_.wait(lock, [this] { return stopped_.load(); });
        dropUpTo({UINT64_MAX, 0});
      }) {}

Prefetcher::~Prefetcher() {
  {
    const std::lock_guard lock(mutex_);
    stopped_ = true;
  }
  advanced_.notify_one();
  thread_.join();
}

void Prefetcher::follow(const Block& block) {
  Bytes creation;
  Bytes write;
  block.forEachRaw([&](Bytes raw) {
    const CommandType type = commandType(raw.data());
    if (type == CommandType::kMkfile) {
      creation = raw;
      write = {};
    } else if (writesContent(type) && type != CommandType::kTruncate) {
      write = raw;
    }
  });
  const std::lock_guard lock(mutex_);
  if (!creation.empty()) sent_ = {Command(creation, block.version).u64(Attribute::kIno), 0};
  if (!write.empty()) sent_.second = Command(write, block.version).u64(Attribute::kFileOffset);
  if (awaited_ && sent_ >= *awaited_) advanced_.notify_one();
}

// Visits the extents of files made since the parent that the send will read through the page cache.
void Prefetcher::scan() {
  tree_ = subvolumeId(send_.snapshot);
  const uint64_t since = send_.firstGeneration();
  forEachExtentSince(send_.snapshot, since, [&](uint64_t number, const InodeItem& inode, const FileExtent& extent) {
    // An extent older than the parent is reflinked from it, and goes as a clone.
    const bool isRead = extent.address != 0 && !extent.isPreallocated && extent.generation >= since;
    if (inode.generation >= since && isRead && !(extent.isCompressed() && send_.compressed))
      request(number, inode, extent);
    return !stopped_;
  });
}

void Prefetcher::request(uint64_t inode, const InodeItem& item, const FileExtent& extent) {
  const uint64_t end = std::min(extent.start + extent.length, item.size);
  for (uint64_t offset = extent.start; offset < end && !stopped_; offset += kLargestRequest) {
    const uint64_t length = std::min(end - offset, kLargestRequest);
    const Position sent = waitForRoom();
    dropUpTo(sent);
    if (Position{inode, offset + length} <= sent) continue;
    const bool isOpen = !requests_.empty() && requests_.back().end.first == inode;
    const auto file =
        isOpen ? requests_.back().file : std::make_shared<Fd>(openInode(send_.snapshot, tree_, inode, item.generation));
    check(file->get(), "open a file by its handle");
    ::posix_fadvise(file->get(), static_cast<off_t>(offset), static_cast<off_t>(length), POSIX_FADV_WILLNEED);
    requests_.push_back({file, {inode, offset + length}, length});
    requestedBytes_ += length;
  }
}

Prefetcher::Position Prefetcher::waitForRoom() {
  std::unique_lock lock(mutex_);
  if (requests_.size() >= requestsAhead_.each() || requestedBytes_ >= kBytesAhead) {
    // Requests made in a burst cost far fewer wake-ups than one for each that the send finishes.
    const Position awaited = requests_[requests_.size() / 4].end;
    awaited_ = awaited;
    advanced_.wait(lock, [&] { return stopped_ || sent_ >= awaited; });
    awaited_.reset();
  }
  return sent_;
}

void Prefetcher::dropUpTo(Position sent) {
  for (; !requests_.empty() && requests_.front().end <= sent; requests_.pop_front()) {
    const Request& done = requests_.front();
    ::posix_fadvise(done.file->get(), static_cast<off_t>(done.end.second - done.length),
                    static_cast<off_t>(done.length), POSIX_FADV_DONTNEED);
    requestedBytes_ -= done.length;
  }
}

}  // namespace snapferry
