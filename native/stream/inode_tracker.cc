#include "stream/inode_tracker.h"

#include "base/files/beneath.h"

namespace snapferry {
namespace {

// Nothing is found at or under this path.
constexpr const char* kNoOrigin = "/dev/null/none";

}  // namespace

void InodeTracker::follow(const Command& command) {
  if (createsInode(command.type())) return create(command);
  if (command.type() == CommandType::kRename) {
    attach(command.bytes(Attribute::kPathTo), detach(command.path()));
  } else if (command.type() == CommandType::kUnlink || command.type() == CommandType::kRmdir) {
    detach(command.path());
  } else if (command.type() == CommandType::kLink) {
    Resolved existing = resolve(command.bytes(Attribute::kPathLink));
    const auto node = std::make_shared<Node>();
    if (existing.node != nullptr) node->created = existing.node->created;
    if (!node->created) node->origin = std::move(existing.origin);
    attach(command.path(), node);
    if (node->created && forgetFinished_) newestFile_.push_back(node);
  }
}

// A directory can be made in the middle of a file's commands, so each kind has its own turn.
void InodeTracker::create(const Command& command) {
  const auto node = std::make_shared<Node>();
  node->created = command.u64(Attribute::kIno);
  node->isNewDirectory = command.type() == CommandType::kMkdir;
  if (forgetFinished_) {
    auto& newest = node->isNewDirectory ? newestOther_ : newestFile_;
    forget(newest);
    newest.push_back(node);
  }
  attach(command.path(), node);
}

void InodeTracker::forget(std::vector<std::weak_ptr<Node>>& nodes) {
  for (const std::weak_ptr<Node>& weak : nodes) {
    Node* node = weak.lock().get();
    while (node != nullptr && node->parent != nullptr && node->children.empty() && !node->origin) {
      Node* parent = node->parent;
      parent->children.erase(parent->children.find(node->name));
      node = parent;
    }
  }
  nodes.clear();
}

std::optional<TrackedInode> InodeTracker::find(Bytes path) {
  const Resolved found = resolve(path);
  if (found.node != nullptr && found.node->created) return TrackedInode{*found.node->created, true};
  Stat status{};
  if (parent_ < 0 || readStatus(parent_, found.origin.c_str(), &status, AT_SYMLINK_NOFOLLOW) < 0) return std::nullopt;
  return TrackedInode{status.st_ino, false};
}

InodeTracker::Resolved InodeTracker::resolve(Bytes path) {
  splitPath(path, parts_);
  Resolved found{&root_, "."};
  for (const Bytes part : parts_) {
    if (found.node != nullptr) {
      const auto child = found.node->children.find(part);
      found.node = child == found.node->children.end() ? nullptr : child->second.get();
    }
    if (found.node != nullptr && found.node->origin) {
      found.origin = *found.node->origin;
    } else {
      found.origin.append("/").append(part);
    }
  }
  return found;
}

std::shared_ptr<InodeTracker::Node> InodeTracker::detach(Bytes path) {
  Resolved found = resolve(path);
  auto node = std::make_shared<Node>();
  if (found.node != nullptr && found.node->parent != nullptr) {
    node = std::move(found.node->parent->children.extract(found.node->name).mapped());
  }
  if (!node->created) node->origin = std::move(found.origin);
  return node;
}

void InodeTracker::attach(Bytes path, const std::shared_ptr<Node>& node) {
  // A directory's times can come long after it was made. Once forgotten, it would pass for what had its name before.
  if (node->isNewDirectory && find(path)) node->origin = kNoOrigin;
  splitPath(path, parts_);
  Node* parent = &root_;
  for (size_t i = 0; i < parts_.size(); ++i) {
    std::shared_ptr<Node>& slot = parent->children[std::string(parts_[i])];
    if (i + 1 == parts_.size()) slot = node;
    if (!slot) slot = std::make_shared<Node>();
    slot->parent = parent;
    slot->name = parts_[i];
    parent = slot.get();
  }
}

}  // namespace snapferry
