#include "transfer/mender.h"

#include "base/files/xattr.h"
#include "stream/writer.h"

namespace snapferry {
namespace {

using A = Attribute;
using T = CommandType;

std::string setRootXattr(Bytes name, Bytes value, uint32_t version) {
  return CommandWriter(T::kSetXattr, version).path("").add(A::kXattrName, name).add(A::kXattrData, value).finish();
}

}  // namespace

void Mender::consume(const Block& block) {
  // Unchanged runs of commands are passed on without a copy.
  Block run = block;
  const auto passUpTo = [&](const char* end) {
    const auto size = static_cast<size_t>(end - run.bytes.data());
    if (size > 0) next_.consume({run.memory, run.bytes.substr(0, size), run.version, run.startsWithHeader});
    run.bytes.remove_prefix(size);
    run.startsWithHeader = false;
  };
  block.forEach([&](const Command& command) {
    std::optional<std::string> mended = mend(command);
    if (!mended) return;
    passUpTo(command.raw().data());
    run.bytes.remove_prefix(command.raw().size());
    next_.consume(Block::owning(std::move(*mended), block.version, false));
  });
  passUpTo(run.bytes.data() + run.bytes.size());
}

std::optional<std::string> Mender::mend(const Command& command) {
  switch (command.type()) {
    case T::kSubvol:
    case T::kSnapshot: return begin(command);
    case T::kEnd: return end(command);
    case T::kSetXattr:
      if (std::optional<std::string> skipped = skipLargeXattr(command)) return skipped;
      return deferRootXattr(command);
    case T::kRemoveXattr: return deferRootXattr(command);
    case T::kRename:
    case T::kUnlink: namesChanged_ = true; [[fallthrough]];
    case T::kLink: followName(command); return std::nullopt;
    case T::kChown: ownersChanged_ = true; return keepSetId(command);
    case T::kTruncate: return std::nullopt;
    default: return writesContent(command.type()) ? respell(command) : std::nullopt;
  }
}

// Every inode is made in the root, so the root goes without its inheritable xattrs until the end.
std::string Mender::begin(const Command& command) const {
  std::string out(command.raw());
  // A new subvolume takes this from the one that it is made in; an empty value removes it.
  if (command.type() == T::kSubvol) out += setRootXattr(kCompressionProperty, "", command.version());
  for (const auto& [name, value] : repairs_.rootXattrs) {
    out += CommandWriter(T::kRemoveXattr, command.version()).path("").add(A::kXattrName, name).finish();
  }
  return out;
}

// btrfs receive would call the disk full. An empty value is set and removed, so that no older one stays.
std::optional<std::string> Mender::skipLargeXattr(const Command& command) {
  const std::string name(command.bytes(A::kXattrName));
  const Bytes value = command.bytes(A::kXattrData);
  if (repairs_.nodeSize == 0 || xattrFits(name, value, repairs_.nodeSize)) return std::nullopt;
  if (!skips_.allow(command.path(), name)) throw xattrTooLarge(name, value, command.path(), repairs_.nodeSize);
  return withAttribute(command, A::kXattrData, "") +
         CommandWriter(T::kRemoveXattr, command.version()).path(command.path()).add(A::kXattrName, name).finish();
}

std::optional<std::string> Mender::deferRootXattr(const Command& command) {
  const std::string name(command.bytes(A::kXattrName));
  if (!command.path().empty() || (name != kDefaultAcl && name != kCompressionProperty)) return std::nullopt;
  repairs_.rootXattrs.erase(name);
  if (command.type() == T::kSetXattr) repairs_.rootXattrs[name] = command.bytes(A::kXattrData);
  return std::string();
}

std::string Mender::end(const Command& command) const {
  std::string out;
  for (const auto& [name, value] : repairs_.rootXattrs) out += setRootXattr(name, value, command.version());
  if (repairs_.isOfParent) return out.append(command.raw());
  for (const auto& [path, mode] : repairs_.setIdFiles) {
    if (ownersChanged_) out += CommandWriter(T::kChmod, command.version()).path(path).u64(A::kMode, mode).finish();
  }
  return out.append(timesCommand("", repairs_.rootModified, command.version())).append(command.raw());
}

// Keeps the paths of the parent's set-id files current.
void Mender::followName(const Command& command) {
  std::map<std::string, uint32_t>& files = repairs_.setIdFiles;
  if (!repairs_.isOfParent || files.empty()) return;
  const std::string path(command.path());
  if (command.type() == T::kLink) {
    const auto known = files.find(command.text(A::kPathLink));
    if (known != files.end()) files[path] = known->second;
    return;
  }
  std::map<std::string, uint32_t> moved;
  if (auto own = files.extract(path)) moved.insert(std::move(own));
  if (command.type() == T::kUnlink) return;
  for (auto each = files.lower_bound(path + "/"); each != files.end() && startsWith(each->first, path + "/");)
    moved.insert(files.extract(each++));
  const std::string to = command.text(A::kPathTo);
  files.erase(to);
  for (const auto& [from, mode] : moved) files[to + from.substr(path.size())] = mode;
}

// If the mode has changed too, the stream's own command for that comes later.
std::optional<std::string> Mender::keepSetId(const Command& command) const {
  const auto known = repairs_.setIdFiles.find(std::string(command.path()));
  if (!repairs_.isOfParent || known == repairs_.setIdFiles.end()) return std::nullopt;
  return std::string(command.raw()) +
         CommandWriter(T::kChmod, command.version()).path(known->first).u64(A::kMode, known->second).finish();
}

// btrfs receive keeps the last written file open under its path's text. Another spelling makes it open anew.
std::optional<std::string> Mender::respell(const Command& command) {
  if (command.path() != writtenPath_) {
    writtenPath_ = command.path();
    dotted_ = false;
  } else if (namesChanged_) {
    dotted_ = !dotted_;
  }
  namesChanged_ = false;
  return dotted_ ? std::optional(withAttribute(command, A::kPath, "./" + writtenPath_)) : std::nullopt;
}

}  // namespace snapferry
