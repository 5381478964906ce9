#include "transfer/delta/pairing.h"

#include "base/files/beneath.h"
#include "btrfs/abi.h"
#include "btrfs/filesystem/filesystem.h"

namespace snapferry {
namespace {

// Parts are made of whole writes, so that cutting a range does not make the stream longer.
constexpr uint64_t kWritesInPart = 32;
constexpr uint64_t kLongestReservation = 256 * kMiB;

class Pairing {
 public:
  Pairing(SendOptions send, PieceSource source)
      : send_(std::move(send)),
        source_(std::move(source)),
        sectorSize_(filesystemInfo(send_.snapshot).sectorSize),
        longestPart_(kWritesInPart * send_.largestWrite()) {}

  std::optional<Piece> next() {
    if (rest_.range.length() == 0) {
      std::optional<Piece> piece = source_();
      DataRange* data = piece ? std::get_if<DataRange>(&*piece) : nullptr;
      if (data == nullptr || data->file.inode == 0 || data->extent.isInline || data->range.length() < sectorSize_)
        return piece;
      rest_ = std::move(*data);
      if (rest_.file.inode != inode_) select(rest_.file);
    }
    if (!counterpart_ || rest_.range.start >= comparableUpTo_) return std::exchange(rest_, {});
    DataRange part = rest_;
    rest_.range.start = part.range.end = std::min(part.range.end, part.range.start + longestPart_);
    part.counterpart = counterpart_;
    // What cannot be compared is simply sent.
    attempt([&] { part.comparable = stretchesIn({part.range.start, std::min(part.range.end, comparableUpTo_)}); });
    return part;
  }

 private:
  void select(FileId file) {
    inode_ = file.inode;
    counterpart_.reset();
    extents_.clear();
    searchedUpTo_ = 0;
    if (adopt(file.inode, file.generation)) return;
    attempt([&] {
      for (const std::string& path : inodePaths(send_.snapshot, file.inode)) {
        Stat status{};
        if (!attempt([&] { status = statBeneath(send_.parent, path); }) && adopt(status.st_ino, std::nullopt)) return;
      }
    });
  }

  bool adopt(uint64_t inode, std::optional<uint64_t> generation) {
    attempt([&] {
      const std::optional<InodeItem> item = readInode(send_.parent, 0, inode);
      if (!item || !S_ISREG(item->mode) || item->generation != generation.value_or(item->generation)) return;
      counterpart_ =
          std::make_shared<Counterpart>(Counterpart{{inode, item->generation}, inodePaths(send_.parent, inode).at(0)});
      comparableUpTo_ = item->size;
    });
    return counterpart_ != nullptr;
  }

  // Only whole sectors can be cloned. Holes are left out, since the copy must have data where the snapshot has.
  std::vector<Stretch> stretchesIn(FileRange range) {
    range = {roundUp(range.start, sectorSize_), range.end - range.end % sectorSize_};
    std::vector<Stretch> found;
    if (range.start >= range.end) return found;
    moveTo(range);
    const auto damaged = send_.damagedInParent.find(counterpart_->file.inode);
    const FileRanges none;
    for (const FileExtent& extent : extents_) {
      const FileRange shared{std::max(extent.start, range.start), std::min(extent.start + extent.length, range.end)};
      for (FileRange sound : (damaged == send_.damagedInParent.end() ? none : damaged->second).gapsIn(shared)) {
        sound = {roundUp(sound.start, sectorSize_), sound.end - sound.end % sectorSize_};
        if (sound.start < sound.end) found.push_back({sound, extent.addressOf(sound.start)});
      }
    }
    return found;
  }

  // A file's ranges come in order, so each extent of its counterpart is looked at once.
  void moveTo(FileRange range) {
    const auto isBehind = [&](const FileExtent& extent) { return extent.start + extent.length <= range.start; };
    while (!extents_.empty() && isBehind(extents_.front())) extents_.pop_front();
    const uint64_t from = std::max(searchedUpTo_, backBy(range.start, kLongestReservation));
    if (from >= range.end) return;
    searchedUpTo_ = range.end;
    const uint64_t inode = counterpart_->file.inode;
    searchTree(send_.parent, {0, {inode, BTRFS_EXTENT_DATA_KEY, from}, {inode, BTRFS_EXTENT_DATA_KEY, range.end - 1}},
               [&](const TreeItem& item) {
                 const FileExtent extent = FileExtent::parse(item);
                 if (extent.hasData() && !extent.isInline && !isBehind(extent)) extents_.push_back(extent);
                 return true;
               });
  }

  const SendOptions send_;
  PieceSource source_;
  const uint64_t sectorSize_;
  const uint64_t longestPart_;
  DataRange rest_;

  uint64_t inode_ = 0;
  std::shared_ptr<const Counterpart> counterpart_;
  uint64_t comparableUpTo_ = 0;
  std::deque<FileExtent> extents_;
  uint64_t searchedUpTo_ = 0;
};

}  // namespace

PieceSource pairedWithParent(const SendOptions& send, PieceSource source) {
  return pieceSource<Pairing>(send, std::move(source));
}

}  // namespace snapferry
