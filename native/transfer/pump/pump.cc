#include "transfer/pump/pump.h"

#include <algorithm>
#include <memory>

#include "base/queue.h"

namespace snapferry {
namespace {

// Both sides stall now and then, on disk or on a commit. This much between them keeps the other one busy.
constexpr size_t kBytesInFlight = 24 * kMiB;

// One sink and how it has fared.
class Branch {
 public:
  Branch(Sink& sink, const Cancel& cancel)
      : sink_(sink), queue_(kBytesInFlight, [&sink, &cancel](Block& block) {
          if (!cancel.requested()) sink.consume(block);
        }) {}

  const std::optional<Error>& failure() const { return failure_; }

  void feed(const Block& block) {
    if (!failure_) failure_ = attempt([&] { queue_.push(block, block.bytes.size() + 1); });
  }

  void drain() {
    if (!failure_) failure_ = attempt([&] { queue_.drain(); });
  }

  void close(const std::optional<Error>& sourceFailure) {
    if (!failure_) failure_ = attempt([&] { sourceFailure ? sink_.abort(*sourceFailure) : sink_.finish(); });
  }

 private:
  Sink& sink_;
  WorkQueue<Block> queue_;
  std::optional<Error> failure_;
};

}  // namespace

PumpResult pump(const BlockSource& source, const std::vector<Sink*>& sinks, const Cancel& cancel) {
  std::vector<std::unique_ptr<Branch>> branches;
  branches.reserve(sinks.size());
  for (Sink* sink : sinks) branches.push_back(std::make_unique<Branch>(*sink, cancel));
  const auto isAlive = [](const std::unique_ptr<Branch>& branch) { return !branch->failure(); };

  PumpResult result;
  result.sourceFailure = attempt([&] {
    while (std::any_of(branches.begin(), branches.end(), isAlive)) {
      cancel.throwIfRequested();
      const std::optional<Block> block = source();
      if (!block) return;
      for (const auto& branch : branches) branch->feed(*block);
    }
  });
  for (const auto& branch : branches) branch->drain();
  // Blocks that were still waiting have been dropped.
  if (!result.sourceFailure) result.sourceFailure = attempt([&] { cancel.throwIfRequested(); });
  for (const auto& branch : branches) {
    branch->close(result.sourceFailure);
    result.sinkFailures.push_back(branch->failure());
  }
  return result;
}

}  // namespace snapferry
