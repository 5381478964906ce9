#pragma once

#include <sched.h>

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <optional>
#include <thread>

#include "base/error.h"

namespace snapferry {

// A thread that handles items in order, behind a queue bounded by their weight.
// It starts with the first item. After a failure it drops the rest.
template <typename Item>
class WorkQueue {
 public:
  WorkQueue(size_t capacity, std::function<void(Item&)> handle) : capacity_(capacity), handle_(std::move(handle)) {}
  WorkQueue(const WorkQueue&) = delete;
  WorkQueue& operator=(const WorkQueue&) = delete;

  // Drops what has not been started.
  ~WorkQueue() {
    {
      const std::lock_guard lock(mutex_);
      closed_ = true;
    }
    hasWork_.notify_one();
    if (thread_.joinable()) thread_.join();
  }

  // Waits for room. Throws an earlier item's failure.
  void push(Item item, size_t weight = 1) {
    std::unique_lock lock(mutex_);
    // Waking at half full, not at every free slot, halves the context switches.
    if (unfinished_ >= capacity_) hasRoom_.wait(lock, [this] { return unfinished_ <= capacity_ / 2; });
    if (failure_) throw Error(*failure_);
    if (!thread_.joinable()) thread_ = std::thread([this] { serve(); });
    items_.emplace_back(std::move(item), weight);
    unfinished_ += weight;
    lock.unlock();
    hasWork_.notify_one();
  }

  // Waits until every item is handled and destroyed. Throws the first failure.
  void drain() {
    std::unique_lock lock(mutex_);
    hasRoom_.wait(lock, [this] { return unfinished_ == 0; });
    if (failure_) throw Error(*failure_);
  }

  size_t load() const {
    const std::lock_guard lock(mutex_);
    return unfinished_;
  }

 private:
  void serve() {
    // Waking up then preempts nobody, who might be holding one of the filesystem's locks.
    const sched_param priority{};
    if (::sched_getscheduler(0) == SCHED_OTHER) ::sched_setscheduler(0, SCHED_BATCH, &priority);
    std::unique_lock lock(mutex_);
    for (;;) {
      hasWork_.wait(lock, [this] { return closed_ || !items_.empty(); });
      if (closed_) return;
      std::optional<Error> failure = failure_;
      const size_t weight = items_.front().second;
      {
        Item item = std::move(items_.front().first);
        items_.pop_front();
        lock.unlock();
        if (!failure) failure = attempt([&] { handle_(item); });
      }
      lock.lock();
      failure_ = failure;
      unfinished_ -= weight;
      if (unfinished_ <= capacity_ / 2) hasRoom_.notify_all();
    }
  }

  const size_t capacity_;
  const std::function<void(Item&)> handle_;
  mutable std::mutex mutex_;
  std::condition_variable hasWork_;
  std::condition_variable hasRoom_;
  std::deque<std::pair<Item, size_t>> items_;
  size_t unfinished_ = 0;
  bool closed_ = false;
  std::optional<Error> failure_;
  std::thread thread_;
};

}  // namespace snapferry
