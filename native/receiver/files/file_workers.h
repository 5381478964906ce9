#pragma once

#include <memory>
#include <unordered_map>
#include <vector>

#include "base/files/allowance.h"
#include "base/queue.h"
#include "receiver/files/file_writer.h"
#include "stream/block.h"

namespace snapferry {

struct Threading {
  // With none, the caller's thread does the work, a batch of files at a time.
  unsigned threads = 0;
  // Each command takes effect before `add` returns, so that a failure belongs to it.
  bool immediate = false;
};

// Applies the commands for regular files on other threads, while the caller goes on with names.
// They work through descriptors, so later renames cannot mislead them. One file's commands stay in order.
class FileWorkers {
 public:
  explicit FileWorkers(Threading threading);

  // Makes `file` the one that `add` goes to.
  void begin(std::shared_ptr<FileWriter> file);
  FileWriter* current() const { return current_.get(); }
  void add(const Command& command, const Block& block, std::shared_ptr<Fd> cloneSource = nullptr);

  // Whether commands that change this inode, or that clone from it, may still be waiting.
  bool isWriting(ino_t inode) const { return writers_.contains(inode); }
  bool isReading(ino_t inode) const { return readers_.contains(inode); }
  void noteReader(ino_t inode, const std::shared_ptr<Fd>& cloneSource) { readers_.add(inode, cloneSource); }
  // Waits until all that was added is applied. Afterwards there is no current file.
  void drain();

 private:
  // The inodes that waiting steps use. An entry lapses when the last such step is gone.
  class InodesInUse {
   public:
    void add(ino_t inode, std::weak_ptr<const void> user);
    bool contains(ino_t inode) const;

   private:
    std::unordered_multimap<ino_t, std::weak_ptr<const void>> users_;
  };
  struct Step {
    std::shared_ptr<FileWriter> file;
    Bytes raw;  // empty: finish the file
    std::shared_ptr<Fd> cloneSource;
  };
  struct Batch {
    std::vector<Step> steps;
    std::vector<std::shared_ptr<const void>> memory;
    uint32_t version = 0;
    size_t descriptors = 0;
  };

  static void run(Batch& batch);
  void endFile();
  void submit();

  const bool immediate_;
  const DescriptorAllowance allowance_;
  const size_t descriptorsInBatch_;
  std::vector<std::unique_ptr<WorkQueue<Batch>>> queues_;
  size_t queueIndex_ = 0;
  Batch batch_;
  std::shared_ptr<FileWriter> current_;
  InodesInUse writers_;
  InodesInUse readers_;
};

}  // namespace snapferry
