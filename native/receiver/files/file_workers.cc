#include "receiver/files/file_workers.h"

#include <algorithm>

namespace snapferry {
namespace {

// These bound the open descriptors and the stream buffers that waiting work holds on to.
constexpr size_t kBatchesInFlight = 8;
constexpr size_t kDescriptorsInBatch = 64;
constexpr size_t kBuffersInBatch = 2;
constexpr size_t kRecentFiles = 4096;

size_t batchesInQueue(unsigned threads) { return std::max<size_t>(kBatchesInFlight / threads, 4); }

// With the one being filled. The clone sources of a file can make a batch twice its size.
size_t batchesAtMost(Threading threading) {
  return 2 * (1 + (threading.threads == 0 ? 0 : threading.threads * batchesInQueue(threading.threads)));
}

}  // namespace

FileWorkers::FileWorkers(Threading threading)
    : immediate_(threading.immediate),
      allowance_(kDescriptorsInBatch * batchesAtMost(threading)),
      descriptorsInBatch_(allowance_.each(batchesAtMost(threading))) {
  const unsigned threads = immediate_ ? 0 : threading.threads;
  for (unsigned i = 0; i < threads; ++i)
    queues_.push_back(std::make_unique<WorkQueue<Batch>>(batchesInQueue(threads), run));
}

void FileWorkers::run(Batch& batch) {
  for (Step& step : batch.steps) {
    if (step.raw.empty()) {
      step.file->finish();
    } else {
      step.file->apply(Command(step.raw, batch.version), step.cloneSource ? step.cloneSource->get() : -1);
    }
  }
  // The last file may go on in the next batch, but this one's memory is about to be reused.
  batch.steps.back().file->flushWrites();
}

void FileWorkers::begin(std::shared_ptr<FileWriter> file) {
  endFile();
  writers_.add(file->inode(), file);
  current_ = std::move(file);
  ++batch_.descriptors;
}

void FileWorkers::add(const Command& command, const Block& block, std::shared_ptr<Fd> cloneSource) {
  const bool newBuffer = batch_.memory.empty() || batch_.memory.back() != block.memory;
  if (newBuffer && batch_.memory.size() == kBuffersInBatch) submit();
  if (newBuffer) batch_.memory.push_back(block.memory);
  batch_.version = block.version;
  if (cloneSource) ++batch_.descriptors;
  batch_.steps.push_back({current_, command.raw(), std::move(cloneSource)});
  if (immediate_ || batch_.descriptors > 2 * descriptorsInBatch_) submit();
}

// Work moves to another thread only here, between files.
void FileWorkers::endFile() {
  if (!current_) return;
  batch_.steps.push_back({std::move(current_), {}, nullptr});
  if (!immediate_ && batch_.descriptors < descriptorsInBatch_ && batch_.memory.size() < kBuffersInBatch) return;
  submit();
  const auto idlest = std::min_element(queues_.begin(), queues_.end(),
                                       [](const auto& one, const auto& other) { return one->load() < other->load(); });
  queueIndex_ = static_cast<size_t>(idlest - queues_.begin());
}

void FileWorkers::submit() {
  Batch batch = std::exchange(batch_, {});
  if (batch.steps.empty()) return;
  if (queues_.empty()) return run(batch);
  queues_[queueIndex_]->push(std::move(batch));
}

void FileWorkers::InodesInUse::add(ino_t inode, std::weak_ptr<const void> user) {
  if (users_.size() >= kRecentFiles) {
    for (auto entry = users_.begin(); entry != users_.end();) {
      entry = entry->second.expired() ? users_.erase(entry) : std::next(entry);
    }
  }
  users_.emplace(inode, std::move(user));
}

bool FileWorkers::InodesInUse::contains(ino_t inode) const {
  const auto [first, last] = users_.equal_range(inode);
  return std::any_of(first, last, [](const auto& entry) { return !entry.second.expired(); });
}

void FileWorkers::drain() {
  endFile();
  for (const auto& queue : queues_) queue->drain();
  // This thread would only wait for another to do the rest.
  if (Batch batch = std::exchange(batch_, {}); !batch.steps.empty()) run(batch);
}

}  // namespace snapferry
