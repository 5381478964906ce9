#include "correction/parent_healer.h"

#include "base/files/xattr.h"
#include "btrfs/abi.h"
#include "btrfs/filesystem/filesystem.h"
#include "stream/writer.h"

namespace snapferry {
namespace {

// A change of content drops a file's capabilities and renews its times.
std::string metadataAgain(int file, const std::string& path, const InodeItem& item, uint32_t version) {
  const std::optional<std::string> capability = readXattr(file, kCapability, path);
  const std::string commands = capability ? capabilityCommand(path, *capability, version) : "";
  return commands + CommandWriter(CommandType::kUtimes, version)
                        .path(path)
                        .time(Attribute::kAtime, asFileTime(item.accessed))
                        .time(Attribute::kMtime, asFileTime(item.modified))
                        .time(Attribute::kCtime, asFileTime(item.changed))
                        .finish();
}

}  // namespace

void rewriteDamagedRanges(const SendOptions& send, Pieces& out) {
  for (const auto& [inode, ranges] : send.damagedInParent) {
    const InodeItem item = readInode(send.parent, 0, inode).value_or(InodeItem());
    const std::string path = inodePaths(send.parent, inode).at(0);
    for (const FileRange& range : ranges) {
      out.add(Bytes(discardCommand(path, range, item.size, send.version)));
      out.add(Fill{path, range, send.parent, inode});
    }
    out.add(Bytes(metadataAgain(openFile(send.parent, inode).get(), path, item, send.version)));
  }
}

ParentHealer::ParentHealer(const SendOptions& send)
    : send_(send),
      sectorSize_(filesystemInfo(send.parent).sectorSize),
      map_(send.parent, sectorSize_),
      scan_(send.parent, 0) {}

bool ParentHealer::step(Pieces& out) {
  File file;
  const bool goesOn = scan_.step([&](const TreeItem& item) {
    if (item.key.type == BTRFS_INODE_ITEM_KEY)
      heal(std::exchange(file, {item.key.object, InodeItem::parse(item), false, {}}), out);
    if (item.key.type != BTRFS_EXTENT_DATA_KEY) return;
    const FileExtent extent = FileExtent::parse(item);
    if (extent.isInline && extent.isCompressed())
      file.outgrewInline = extent.length < std::min(file.item.size, sectorSize_);
    if (extent.hasData() && extent.start < file.item.size) file.data.add(map_.rangeOf(extent));
  });
  heal(file, out);
  return goesOn;
}

void ParentHealer::heal(const File& file, Pieces& out) const {
  const InodeItem& item = file.item;
  if (!S_ISREG(item.mode) || item.links == 0 || item.size == 0) return;
  // A copy that was cut short stays so when its one block is punched later.
  const bool mayBeShort = file.data.empty() && item.size <= sectorSize_;
  const bool hasInnerHoles = send_.version > 1 && std::distance(file.data.begin(), file.data.end()) > 1;
  if (!file.outgrewInline && !mayBeShort && !hasInnerHoles) return;

  const std::string path = inodePaths(send_.parent, file.inode).at(0);
  if (file.outgrewInline) out.add(Fill{path, {0, std::min(item.size, sectorSize_)}, send_.parent, file.inode});
  if (mayBeShort) out.addTruncate(path, item.size);
  for (auto range = file.data.begin(); hasInnerHoles && std::next(range) != file.data.end(); ++range)
    out.addPunch(path, {range->end, std::next(range)->start});
  out.add(Bytes(metadataAgain(openFile(send_.parent, file.inode).get(), path, item, send_.version)));
}

}  // namespace snapferry
