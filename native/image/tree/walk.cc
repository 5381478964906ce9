#include "image/tree/walk.h"

#include <sched.h>

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <thread>

#include "base/error.h"
#include "btrfs/abi.h"

namespace snapferry::image {
namespace {

// Waiting steps hold their parents open. Further down they hold one ancestor, and the way from there.
constexpr size_t kLevelsKeptOpen = 32;

struct Step {
  std::shared_ptr<const Directory> ancestor;
  std::string way;
  size_t depth = 0;
};

std::shared_ptr<const Directory> enter(const Directory& parent, const std::string& name) {
  const bool isRoot = name == ".";
  auto child = std::make_shared<Directory>();
  child->path = isRoot ? "/" : parent.path + name + "/";
  child->source = Fd(::openat(parent.source.get(), name.c_str(), kDirectoryFlags | O_NOATIME));
  if (!child->source && (errno == ENOENT || errno == ENOTDIR || errno == ELOOP)) return nullptr;
  check(child->source.get(), "open", child->path);
  if (parent.target) child->target = openDirectory(parent.target.get(), name);
  child->excludes = isRoot ? parent.excludes : parent.excludes.inside(name);
  return child;
}

std::shared_ptr<const Directory> enter(const Step& step) {
  std::shared_ptr<const Directory> directory = step.ancestor;
  for (size_t at = 0; directory && at < step.way.size();) {
    const size_t end = std::min(step.way.find('/', at), step.way.size());
    directory = enter(*directory, step.way.substr(at, end - at));
    at = end + 1;
  }
  return directory;
}

// Last in, first out, so that few directories are open at a time.
class Walker {
 public:
  Walker(Step first, const Cancel& cancel, const Visit& visit) : cancel_(cancel), visit_(visit) {
    steps_.push_back(std::move(first));
  }

  void work() {
    const std::optional<Error> failure = attempt([] { check(::unshare(CLONE_FS), "start a walk"); });
    if (failure) return takeSteps(failure);
    ::umask(0);
    takeSteps(std::nullopt);
    // A thread outlives its join by a moment, and its working directory would keep the image mounted.
    attempt([] { check(::chdir("/"), "end a walk"); });
  }

  const std::optional<Error>& failure() const { return failure_; }

 private:
  void takeSteps(std::optional<Error> failure) {
    std::unique_lock lock(mutex_);
    for (;;) {
      if (!failure_) failure_ = failure;
      changed_.notify_all();
      changed_.wait(lock, [this] { return failure_ || !steps_.empty() || busy_ == 0; });
      if (failure_ || steps_.empty()) return;
      const Step step = std::move(steps_.back());
      steps_.pop_back();
      ++busy_;
      lock.unlock();
      std::shared_ptr<const Directory> directory;
      std::vector<std::string> names;
      failure = attempt([&] {
        cancel_.throwIfRequested();
        directory = enter(step);
        if (directory) names = visit_(*directory);
      });
      lock.lock();
      --busy_;
      const bool staysOpen = step.depth < kLevelsKeptOpen;
      for (const std::string& name : names)
        steps_.push_back(
            {staysOpen ? directory : step.ancestor, staysOpen ? name : step.way + "/" + name, step.depth + 1});
    }
  }

  const Cancel& cancel_;
  const Visit& visit_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<Step> steps_;
  unsigned busy_ = 0;
  std::optional<Error> failure_;
};

}  // namespace

std::vector<Entry> Directory::wantedEntries(const std::function<bool(const std::string&)>& filter) const {
  const dev_t device = statOf(source.get()).st_dev;
  std::vector<Entry> entries;
  for (const std::string& name : listDirectory(source.get())) {
    if (excludes.matches(name) || (filter && !filter(name))) continue;
    std::optional<Entry> entry = readEntry(source.get(), name, path + name);
    if (!entry) continue;
    if (entry->isDirectory() && (entry->status.st_dev != device || entry->status.st_ino == abi::kPlaceholderInode)) {
      continue;
    }
    entries.push_back(std::move(*entry));
  }
  return entries;
}

void walk(const Tree& tree, const Cancel& cancel, const Visit& visit) {
  auto top = std::make_shared<Directory>();
  top->source = duplicate(tree.source);
  if (tree.target >= 0) top->target = duplicate(tree.target);
  top->excludes = tree.excludes;
  Walker walker({top, "."}, cancel, visit);
  // More threads than cores, since some wait for the card.
  std::vector<std::thread> threads(std::clamp(std::thread::hardware_concurrency() + 1, 2U, 6U));
  for (std::thread& thread : threads) thread = std::thread([&] { walker.work(); });
  for (std::thread& thread : threads) thread.join();
  if (const std::optional<Error>& failure = walker.failure()) throw Error(*failure);
}

}  // namespace snapferry::image
