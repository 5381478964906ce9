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

  // `add` waits while each thread has that many jobs.
  explicit Pool(size_t jobsForAThread = kJobsForAThread, unsigned threads = threadCount()) {
    for (unsigned i = 0; i < threads; ++i)
      queues_.push_back(std::make_unique<WorkQueue<Job>>(jobsForAThread, [](Job& job) { job(); }));
  }

  void add(Job job) {
    const auto lighter = [](const auto& one, const auto& other) { return one->load() < other->load(); };
    (*std::min_element(queues_.begin(), queues_.end(), lighter))->push(std::move(job));
  }

  void drain() {
    for (const auto& queue : queues_) queue->drain();
  }

 private:
  std::vector<std::unique_ptr<WorkQueue<Job>>> queues_;
};

}  // namespace snapferry
