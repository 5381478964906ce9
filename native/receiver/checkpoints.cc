#include "receiver/checkpoints.h"

#include <charconv>

#include "base/error.h"
#include "btrfs/filesystem/filesystem.h"
#include "btrfs/subvolume.h"
#include "receiver/staging.h"

namespace snapferry {
namespace {

constexpr Bytes kPrefix = "checkpoint-v1_";

}  // namespace

std::optional<CheckpointName> CheckpointName::parse(Bytes name) {
  if (!startsWith(name, kPrefix)) return std::nullopt;
  Bytes rest = name.substr(kPrefix.size());
  const auto field = [&] {
    const Bytes value = rest.substr(0, rest.find('_'));
    rest.remove_prefix(std::min(rest.size(), value.size() + 1));
    return value;
  };
  CheckpointName parsed;
  parsed.series = field();
  parsed.uuid = field();
  parsed.parentUuid = field();
  for (uint64_t* number : {&parsed.position.offset, &parsed.position.digest}) {
    const Bytes digits = field();
    std::from_chars(digits.data(), digits.data() + digits.size(), *number);
  }
  return parsed.text() == name ? std::optional(parsed) : std::nullopt;
}

std::string CheckpointName::text() const {
  return std::string(kPrefix) + series + "_" + uuid + "_" + parentUuid + "_" + std::to_string(position.offset) + "_" +
         std::to_string(position.digest);
}

Checkpoints::Checkpoints(int directory, const Uuid& uuid, const Uuid& parent, CheckpointPolicy policy)
    : directory_(directory), policy_(std::move(policy)), last_{policy_.series, uuid.text(), parent.text(), {}} {}

Fd Checkpoints::open(const std::string& name, StreamPosition& position) {
  isUsed_ = true;
  const std::optional<CheckpointName> parsed = CheckpointName::parse(name);
  if (!parsed || parsed->uuid != last_.uuid || parsed->parentUuid != last_.parentUuid) {
    throw Error(codes::kStreamChanged, "the checkpoint " + quote(name) + " belongs to another stream");
  }
  Fd root = openDirectory(directory_, name);
  const SubvolumeInfo info = subvolumeInfo(root.get());
  if (!info.readOnly || info.ctransid > info.otransid) {
    throw Error(codes::kStreamChanged, "the checkpoint " + quote(name) + " was changed");
  }
  position = parsed->position;
  return root;
}

void Checkpoints::startAt(const StreamPosition& position) {
  last_.position = position;
  lastTime_ = std::chrono::steady_clock::now();
}

bool Checkpoints::isDue(const StreamPosition& position) const {
  return position.offset - last_.position.offset >= policy_.bytes ||
         std::chrono::steady_clock::now() - lastTime_ >= policy_.interval;
}

void Checkpoints::save(int root, const StreamPosition& position, uint64_t qgroup) {
  // A snapshot flushes too, but reports no write errors, and a resumed run could not see them any more.
  flushFilesystem(root);
  isUsed_ = true;
  const std::string name = CheckpointName{last_.series, last_.uuid, last_.parentUuid, position}.text();
  // A run that started over can arrive where an earlier one stopped; that checkpoint is as good.
  const std::optional<Error> failure = attempt([&] { createSnapshot(root, directory_, name, true, qgroup); });
  if (failure && failure->number() != EEXIST) throw Error(*failure);
  removeExcept(name);
  startAt(position);
}

// What cannot be removed now is removed as stale by a later run.
void Checkpoints::removeExcept(Bytes kept) const {
  attempt([&] {
    for (const std::string& name : listDirectory(directory_)) {
      const std::optional<CheckpointName> parsed = CheckpointName::parse(name);
      if (parsed && parsed->uuid == last_.uuid && name != kept) discardSubvolume(directory_, name);
    }
  });
}

}  // namespace snapferry
