#include "analysis/search/stream_tree.h"

#include "base/files/beneath.h"

namespace snapferry {
namespace {

[[noreturn]] void doesNotFit(Bytes path) {
  throw Error(codes::kCorrupt, "the stream does not fit the one before it at " + quote(path));
}

FileVersion createdBy(const Command& command) {
  switch (command.type()) {
    case CommandType::kMkfile: return {S_IFREG, 0, {}};
    case CommandType::kMkdir: return {S_IFDIR, 0, {}};
    case CommandType::kSymlink: return {S_IFLNK, command.bytes(Attribute::kPathLink).size(), {}};
    case CommandType::kMkfifo: return {S_IFIFO, 0, {}};
    case CommandType::kMksock: return {S_IFSOCK, 0, {}};
    default: return {static_cast<uint32_t>(command.u64(Attribute::kMode) & S_IFMT), 0, {}};
  }
}

}  // namespace

void StreamTree::clear() {
  nodes_.clear();
  nodes_.emplace_back();
}

void StreamTree::follow(const Command& command) {
  const CommandType type = command.type();
  if (createsInode(type)) return attach(command.path(), nodes_.emplace_back(Node{createdBy(command), {}}));
  switch (type) {
    case CommandType::kSubvol: return clear();
    case CommandType::kRename: return attach(command.bytes(Attribute::kPathTo), detach(command.path()));
    case CommandType::kLink: {
      Node& existing = at(command.bytes(Attribute::kPathLink));
      if (&existing == &nodes_.front() || existing.version.type == S_IFDIR) doesNotFit(command.path());
      return attach(command.path(), existing);
    }
    case CommandType::kUnlink:
    case CommandType::kRmdir: detach(command.path()); return;
    case CommandType::kTruncate: at(command.path()).version.size = command.u64(Attribute::kSize); return;
    case CommandType::kWrite:
    case CommandType::kEncodedWrite:
    case CommandType::kClone:
    case CommandType::kUpdateExtent: {
      uint64_t& size = at(command.path()).version.size;
      size = std::max(size, rangeOf(command).end);
      return;
    }
    case CommandType::kUtimes: {
      const FileTime time = command.time(Attribute::kMtime);
      // An uncorrected stream can set those of a directory that it has deleted.
      attempt([&] { at(command.path()).version.modified = {time.tv_sec, time.tv_nsec}; });
      return;
    }
    default: return;
  }
}

StreamTree::Node& StreamTree::at(Bytes path, size_t partsLeftOff) {
  splitPath(path, parts_);
  if (parts_.size() < partsLeftOff) doesNotFit(path);
  Node* node = &nodes_.front();
  for (size_t i = 0; i + partsLeftOff < parts_.size(); ++i) {
    const auto child = node->children.find(parts_[i]);
    if (child == node->children.end()) doesNotFit(path);
    node = child->second;
  }
  return *node;
}

void StreamTree::attach(Bytes path, Node& node) {
  Node& directory = at(path, 1);
  if (&directory != &nodes_.front() && directory.version.type != S_IFDIR) doesNotFit(path);
  directory.children[std::string(parts_.back())] = &node;
}

StreamTree::Node& StreamTree::detach(Bytes path) {
  Node& node = at(path);
  auto& siblings = at(path, 1).children;
  siblings.erase(siblings.find(parts_.back()));
  return node;
}

void StreamTree::forEach(const Visit& visit) const {
  std::vector<std::pair<std::string, const Node*>> waiting{{"", &nodes_.front()}};
  while (!waiting.empty()) {
    const auto [directory, node] = std::move(waiting.back());
    waiting.pop_back();
    if (directory.size() > PATH_MAX) doesNotFit(directory.substr(0, 80));
    for (const auto& [name, child] : node->children) {
      visit(directory, name, child->version);
      if (!child->children.empty()) waiting.emplace_back(directory + name + "/", child);
    }
  }
}

}  // namespace snapferry
