#include "receiver/receiver.h"

#include <algorithm>
#include <thread>

#include "base/files/io.h"
#include "btrfs/filesystem/filesystem.h"
#include "btrfs/filesystem/qgroup.h"

namespace snapferry {
namespace {

constexpr size_t kMaxListedErrors = 20;

// The send and the thread that handles names want a core each. Many workers only contend for tree locks.
unsigned defaultThreads() {
  const unsigned cores = std::thread::hardware_concurrency();
  return cores < 2 ? 0 : std::clamp(cores - 2, 1U, 3U);
}

void requireFreeName(int destination, const std::string& name) {
  if (name.empty() || name == "." || name == ".." || name.find('/') != std::string::npos ||
      startsWith(name, ".snapferry")) {
    throw Error(codes::kUnsafe, "refused the subvolume name " + quote(name) + ": it is not a plain name");
  }
  Stat status{};
  if (readStatus(destination, name.c_str(), &status, AT_SYMLINK_NOFOLLOW) == 0) {
    throw Error(codes::kNameTaken, quote(name) + " already exists at the destination", EEXIST);
  }
  if (errno != ENOENT) throw systemError(errno, "use the name", name);
}

// Returns the qgroup that it is in, or 0. A backup that was changed may have lost its received UUID.
uint64_t requireReplaceable(int destination, const std::string& name, const Uuid& uuid) {
  const Fd root = openDirectory(destination, name);
  const SubvolumeInfo info = subvolumeInfo(root.get());
  if (!isSubvolumeRoot(root.get()) || !info.readOnly || info.uuid == uuid ||
      !(info.receivedUuid.isNull() || info.receivedUuid == uuid))
    throw Error(codes::kNameTaken, quote(name) + " is no read-only copy of what would replace it", EEXIST);
  for (const Qgroup& qgroup : readQuotas(destination).qgroups) {
    if (qgroup.id == info.id && !qgroup.parents.empty()) return qgroup.parents.front();
  }
  return 0;
}

}  // namespace

Receiver::Receiver(ReceiverOptions options, const Cancel& cancel)
    : options_(std::move(options)),
      cancel_(cancel),
      relatives_(options_.destination, options_.relatives),
      skips_(options_.skippableXattrs) {
  if (!options_.checkpoints) return;
  const std::string name = spareName(options_.checkpoints->series, options_.qgroup);
  attempt([&] { spare_ = StagedSubvolume::takeSpare(options_.staging, name); });
}

void Receiver::consume(const Block& block) {
  try {
    block.forEachRaw([&](Bytes raw) {
      isExpectation(raw) ? readBack().add(Expectation::decode(raw)) : handle(Command(raw, block.version), block);
    });
    if (checkpoints_ && checkpoints_->isDue(position_)) saveCheckpoint();
  } catch (const Error& failure) {
    // Only reading back can be stopped in here, and it changes nothing.
    failure.is(codes::kCancelled) ? abort(failure) : discard();
    throw;
  } catch (...) {
    discard();
    throw;
  }
}

void Receiver::handle(const Command& command, const Block& block) {
  if (startsSubvolume(command.type())) return begin(command);
  if (!applier_) {
    throw Error(codes::kCorrupt, std::string("the stream is corrupt: it has a ") + commandName(command.type()) +
                                     " command before any subvolume");
  }
  if (command.type() == CommandType::kEnd) return end();
  if (readBack_) throw Error(codes::kCorrupt, "the stream is corrupt: it goes on after what is to be verified");
  if (command.type() == CommandType::kUpdateExtent) {
    throw Error(codes::kUnsupported, "the stream was made with --no-data: it holds no file content to receive");
  }
  if (options_.maxErrors == 1) {
    applier_->apply(command, block);
  } else {
    tolerate([&] { applier_->apply(command, block); });
  }
  position_.advance(command.raw());
}

void Receiver::tolerate(const std::function<void()>& work) {
  const std::optional<Error> failure = attempt(work);
  if (!failure) return;
  if (++errorCount_ == options_.maxErrors) throw Error(*failure);
  if (errors_.size() < kMaxListedErrors) errors_.emplace_back(failure->what());
}

void Receiver::begin(const Command& command) {
  const bool single = !options_.name.empty();
  if (single && !name_.empty()) throw Error(codes::kUnsafe, "the stream holds more than the one subvolume expected");
  // Several subvolumes can share one END; the start of the next then shows that the last is whole.
  if (applier_) end();
  name_ = single ? options_.name : command.text(Attribute::kPath);
  uuid_ = command.uuid(Attribute::kUuid);
  ctransid_ = command.u64(Attribute::kCtransid);
  errorsBefore_ = errorCount_;
  if (uuid_.isNull() || (!options_.uuid.empty() && uuid_.text() != options_.uuid)) {
    throw Error(codes::kUnsafe, "the stream for " + quote(name_) + " has the unexpected UUID " + uuid_.text());
  }
  const bool incremental = command.type() == CommandType::kSnapshot;
  if (options_.announce) announce(incremental);
  qgroup_ = options_.qgroup;
  if (options_.replace) {
    const uint64_t earlier = requireReplaceable(options_.destination, name_, uuid_);
    if (qgroup_ == 0) qgroup_ = earlier;
  } else {
    requireFreeName(options_.destination, name_);
  }

  const Uuid parent = incremental ? command.uuid(Attribute::kCloneUuid) : Uuid{};
  int base = incremental ? relatives_.find(parent, command.u64(Attribute::kCloneCtransid)) : -1;
  position_ = {};
  position_.advance(command.raw());
  Fd resumed;
  if (options_.checkpoints) {
    checkpoints_.emplace(options_.staging, uuid_, parent, *options_.checkpoints);
    if (!options_.resumeFrom.empty()) resumed = checkpoints_->open(options_.resumeFrom, position_);
    checkpoints_->startAt(position_);
  }
  if (resumed) base = resumed.get();

  staged_ = std::move(spare_);
  if (!staged_ || base < 0 || !staged_->standsFor(base))
    staged_ = std::make_unique<StagedSubvolume>(options_.staging, base, qgroup_);
  const int root = staged_->root();
  if (base < 0) InodeEditor(root, statOf(root), true, skips_).dropInherited(Inheritance::of(root, name_), name_);
  const Threading threading{options_.threads.value_or(defaultThreads()), options_.maxErrors != 1};
  applier_ = std::make_unique<Applier>(root, uuid_, relatives_, options_.writing, skips_, threading);
}

// Scripts expect the one on stdout and the other on stderr. Nobody has to be listening.
void Receiver::announce(bool incremental) const {
  const std::string line = (incremental ? "At snapshot " : "At subvol ") + printable(name_) + "\n";
  attempt([&] { writeFully(incremental ? STDOUT_FILENO : STDERR_FILENO, line, cancel_); });
}

ReadBack& Receiver::readBack() {
  if (readBack_) return *readBack_;
  if (!applier_) throw Error(codes::kCorrupt, "the stream is corrupt: it has something to verify before any subvolume");
  applier_->settle();
  // Only what is on the disk can be dropped from the cache.
  flushFilesystem(staged_->root());
  readBack_ = std::make_unique<ReadBack>(staged_->root(), options_.skippableXattrs, cancel_);
  return *readBack_;
}

void Receiver::end() {
  tolerate([&] { applier_->settle(); });
  if (options_.verify) readBack().finish();
  readBack_.reset();
  const bool isWritten = applier_->writeBack();
  applier_.reset();
  relatives_.clear();
  if (errorCount_ == errorsBefore_) {
    publish(isWritten);
  } else {
    const std::string kept = "incomplete-" + unfinishedName().substr(Bytes(kUnfinishedPrefix).size());
    staged_->keepAs(kept);
    errors_.push_back("what could be received of " + quote(name_) + " is in .snapferry/" + kept);
  }
  discard();
}

void Receiver::publish(bool isWritten) {
  staged_->seal(uuid_, ctransid_, isWritten);
  staged_->publish(options_.destination, name_, options_.replace);
  // Taking the next stream's snapshot is a commit, and so leaves nothing to do for the one below.
  if (options_.moreFollow && options_.checkpoints) {
    const std::string name = spareName(options_.checkpoints->series, qgroup_);
    attempt([&] { createSnapshot(staged_->root(), options_.staging, name, false, qgroup_); });
  }
  staged_->commit();
  published_.push_back(name_);
  // Before Linux 6.9, every snapshot that joins a qgroup puts the figures out of date.
  if (qgroup_ != 0) attempt([&] { rescanStaleQuotas(options_.staging); });
}

void Receiver::finish() {
  if (errorCount_ == 0) return;
  std::string message =
      "the stream was received with " + std::to_string(errorCount_) + " error(s), and is not complete";
  for (const std::string& error : errors_) message += "\n  " + error;
  throw Error(codes::kIncomplete, message);
}

void Receiver::abort(const Error& cause) {
  if (applier_ && checkpoints_ && isInterruption(cause)) {
    attempt([&] { saveCheckpoint(); });
    checkpoints_.reset();
  }
  discard();
}

void Receiver::saveCheckpoint() {
  if (!checkpoints_ || !checkpoints_->isBehind(position_)) return;
  applier_->settle();
  checkpoints_->save(staged_->root(), position_, qgroup_);
}

void Receiver::discard() {
  readBack_.reset();
  applier_.reset();
  staged_.reset();
  if (checkpoints_) checkpoints_->removeAll();
  checkpoints_.reset();
}

}  // namespace snapferry
