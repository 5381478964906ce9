#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <memory>
#include <mutex>
#include <thread>

#include "base/files/allowance.h"
#include "btrfs/inode.h"
#include "stream/block.h"
#include "transfer/send/sender.h"

namespace snapferry {

// The kernel's send reads one piece of one file at a time and waits for it, and a fresh snapshot has nothing in
// the page cache. This asks for new files' data ahead of the send, and drops it from the cache behind it.
// It only ever affects speed, so its failures are ignored.
class Prefetcher {
 public:
  explicit Prefetcher(SendOptions send);
  Prefetcher(const Prefetcher&) = delete;
  Prefetcher& operator=(const Prefetcher&) = delete;
  ~Prefetcher();

  // Learns how far the send has come: it goes by inode number, and tells the number of each file it creates.
  void follow(const Block& block);

 private:
  using Position = std::pair<uint64_t, uint64_t>;  // inode, offset
  struct Request {
    std::shared_ptr<Fd> file;
    Position end;
    uint64_t length;
  };

  void scan();
  void request(uint64_t inode, const InodeItem& item, const FileExtent& extent);
  Position waitForRoom();
  void dropUpTo(Position sent);

  const SendOptions send_;
  const DescriptorAllowance requestsAhead_;
  uint64_t tree_ = 0;
  std::deque<Request> requests_;
  uint64_t requestedBytes_ = 0;

  std::mutex mutex_;
  std::condition_variable advanced_;
  Position sent_;
  std::optional<Position> awaited_;
  std::atomic<bool> stopped_{false};
  std::thread thread_;
};

}  // namespace snapferry
