#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "base/queue.h"

namespace snapferry {

// Runs jobs in no particular order. They mostly wait for the disk, so there are more threads than cores.
class Pool {
 public:
  using Job = std::function<void()>;

  static unsigned threadCount() { return std::clamp(2 * std::thread::hardware_concurrency(), 4U, 8U); }
  static constexpr size_t kJobsForAThread = 32;

  // `add` waits while each thread has that many jobs. A thread is started only when the others are busy.
  explicit Pool(size_t jobsForAThread = kJobsForAThread, unsigned threads = threadCount())
      : jobsForAThread_(jobsForAThread), threads_(threads) {}

  // Only one thread may add.
  void add(Job job) {
    const auto lighter = [](const auto& one, const auto& other) { return one->load() < other->load(); };
    auto lightest = std::min_element(queues_.begin(), queues_.end(), lighter);
    if (queues_.size() < threads_ && (queues_.empty() || (*lightest)->load() > 0)) {
      queues_.push_back(std::make_unique<WorkQueue<Job>>(jobsForAThread_, [](Job& each) { each(); }));
      lightest = std::prev(queues_.end());
    }
    (*lightest)->push(std::move(job));
  }

  void drain() {
    for (const auto& queue : queues_) queue->drain();
  }

 private:
  const size_t jobsForAThread_;
  const unsigned threads_;
  std::vector<std::unique_ptr<WorkQueue<Job>>> queues_;
};

}  // namespace snapferry
