#include "transfer/send/local_send.h"

#include <deque>
#include <future>

#include "base/pool.h"
#include "btrfs/filesystem/filesystem.h"
#include "btrfs/subvolume.h"
#include "correction/correction.h"
#include "transfer/pump/resume.h"
#include "transfer/send/drafter.h"
#include "transfer/send/kernel_send.h"
#include "transfer/send/outline.h"

namespace snapferry {
namespace {

constexpr size_t kDraftBytesAhead = 8 * kMiB;

// Has drafts completed side by side, and hands their blocks on in order.
class ParallelReading {
 public:
  ParallelReading(const SendOptions& send, const Cancel& cancel)
      : send_(send),
        hold_(send, cancel),
        atStart_(subvolumeInfo(send_.snapshot)),
        parentAtStart_(send_.parent < 0 ? SubvolumeInfo() : subvolumeInfo(send_.parent)),
        seeks_(hasToSeek(send_.snapshot)),
        // Readers side by side would pull a spinning disk's head back and forth.
        readerCount_(seeks_ ? 1 : Pool::threadCount()),
        drafter_(send, outlineOf(send, seeks_, cancel), readerCount_),
        readers_(Pool::kJobsForAThread, readerCount_) {}

  std::optional<Block> next() {
    while (ready_.empty()) {
      const bool canDraft = !drafted_ && bytesAhead_ < kDraftBytesAhead;
      if (!canDraft && pending_.empty()) return std::nullopt;
      if (canDraft && (pending_.empty() || !pending_.front().isDone())) {
        draft();
      } else {
        collect();
      }
    }
    Block block = std::move(ready_.front());
    ready_.pop_front();
    return block;
  }

 private:
  struct Pending {
    std::shared_ptr<Draft> draft;
    std::future<void> completion;  // none if there is nothing to read

    bool isDone() const {
      return !completion.valid() || completion.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
    }
  };

  void draft() {
    std::optional<Draft> next = drafter_.next();
    drafted_ = !next;
    if (!next) return;
    const auto draft = std::make_shared<Draft>(std::move(*next));
    bytesAhead_ += draft->bytes;
    pending_.push_back({draft, {}});
    if (draft->reads.empty()) return;
    const auto task = std::make_shared<std::packaged_task<void()>>(
        [this, draft] { draft->complete(send_, atStart_.id, drafter_.sectorSize()); });
    pending_.back().completion = task->get_future();
    readers_.add([task] { (*task)(); });
  }

  void collect() {
    Pending oldest = std::move(pending_.front());
    pending_.pop_front();
    if (oldest.completion.valid()) oldest.completion.get();
    bytesAhead_ -= oldest.draft->bytes;
    if (oldest.draft->endsStream) requireUnchanged();
    ready_.assign(oldest.draft->blocks.begin(), oldest.draft->blocks.end());
    // The sinks must hear of a send that is catching up.
    if (ready_.empty()) ready_.emplace_back();
  }

  // The hold lapses while the process is stopped or the machine sleeps.
  void requireUnchanged() const {
    const auto hasChanged = [](int root, const SubvolumeInfo& before) {
      const SubvolumeInfo now = subvolumeInfo(root);
      return !now.readOnly || now.ctransid != before.ctransid;
    };
    if (hasChanged(send_.snapshot, atStart_) || (send_.parent >= 0 && hasChanged(send_.parent, parentAtStart_)))
      throw Error(codes::kSendFailed, "the snapshot was changed while it was being sent", EAGAIN);
  }

  const SendOptions send_;
  SendHold hold_;
  const SubvolumeInfo atStart_;
  const SubvolumeInfo parentAtStart_;
  const bool seeks_;
  const unsigned readerCount_;
  Drafter drafter_;
  bool drafted_ = false;
  size_t bytesAhead_ = 0;
  std::deque<Pending> pending_;
  std::deque<Block> ready_;
  Pool readers_;
};

}  // namespace

BlockSource localSend(const SendOptions& send, const Cancel& cancel) {
  if (send.noData) return kernelSend(send, cancel);
  const auto inParallel = [send, &cancel, reading = std::shared_ptr<ParallelReading>()]() mutable {
    if (!reading) reading = std::make_shared<ParallelReading>(send, cancel);
    std::optional<Block> block = reading->next();
    // Its threads and its hold end while the sinks still work.
    if (!block) reading.reset();
    return block;
  };
  // A container or a security module can forbid opening files that the kernel's send may read.
  return withSuccessors(inParallel, [send, &cancel](const Error& failure) {
    if (!failure.is(codes::kSystem)) throw Error(failure);
    if (failure.number() == EIO) throw systemError(EIO, "send the snapshot", {}, codes::kSendFailed);
    if (send.delta) throw Error(failure);
    return corrected(send, kernelSend(send, cancel));
  });
}

}  // namespace snapferry
