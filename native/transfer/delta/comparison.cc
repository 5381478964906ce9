#include "transfer/delta/comparison.h"

#include "base/files/io.h"
#include "btrfs/file_reader.h"
#include "btrfs/filesystem/filesystem.h"
#include "stream/writer.h"

namespace snapferry {
namespace {

constexpr size_t kComparedAtOnce = 256 * kKiB;
// The receiver works on one clone while the next is found.
constexpr uint64_t kLongestClone = 128 * kMiB;

class Comparison {
 public:
  Comparison(SendOptions send, PieceSource paired)
      : send_(std::move(send)),
        source_(std::move(paired)),
        sectorSize_(filesystemInfo(send_.snapshot).sectorSize),
        snapshot_(send_.snapshot),
        parent_(send_.parent),
        pieces_(send_.version) {}

  std::optional<Piece> next() {
    if (!pieces_.empty()) return pieces_.take();
    std::optional<Piece> piece = source_();
    if (!piece || isPause(*piece)) return piece;
    if (const Block* block = std::get_if<Block>(&*piece); block != nullptr && block->startsWithHeader)
      block->forEach([&](const Command& command) { noteParent(command); });
    if (DataRange* data = std::get_if<DataRange>(&*piece); data != nullptr && !data->comparable.empty()) {
      thinOut(std::move(*data));
    } else {
      pass(std::move(*piece));
    }
    return pieces_.empty() ? Block{} : pieces_.take();
  }

 private:
  struct Clone {
    std::string path;
    std::shared_ptr<const Counterpart> source;
    FileRange range;
  };

  void noteParent(const Command& command) {
    if (command.type() != CommandType::kSnapshot) return;
    parentUuid_ = command.uuid(Attribute::kCloneUuid);
    parentCtransid_ = command.u64(Attribute::kCloneCtransid);
  }

  void thinOut(DataRange data) {
    const FileRanges equal = equalRanges(data);
    uint64_t differing = data.range.length();
    for (const FileRange& each : equal) differing -= each.length();
    // A compressed extent goes whole if that is shorter than its changed sectors.
    if (equal.empty() || (data.isEncoded && differing >= data.extent.storedBytes)) return pass(std::move(data));
    data.isEncoded = false;
    data.stored.clear();
    data.comparable.clear();
    const uint64_t end = data.range.end;
    const auto passUpTo = [&](uint64_t offset) {
      data.range.end = offset;
      if (data.range.length() > 0) pass(data);
    };
    for (const FileRange& each : equal) {
      passUpTo(each.start);
      if (each.end > data.inheritedUpTo) clone({data.path, data.counterpart, each});
      data.range.start = each.end;
    }
    passUpTo(end);
  }

  // What cannot be read counts as different. If it is the snapshot's, sending it brings the cause out.
  FileRanges equalRanges(const DataRange& data) {
    FileRanges equal;
    attempt([&] {
      const int ours = snapshot_.open(data.file);
      const int theirs = parent_.open(data.counterpart->file);
      for (const Stretch& stretch : data.comparable) {
        for (uint64_t at = stretch.range.start; at < stretch.range.end; at += kComparedAtOnce)
          attempt([&] { compare(ours, theirs, {at, std::min(at + kComparedAtOnce, stretch.range.end)}, equal); });
        forgetRange(theirs, stretch.range);
      }
      if (send_.noData || data.isEncoded) return forgetRange(ours, data.range);
      for (const FileRange& each : equal) forgetRange(ours, each);
    });
    return equal;
  }

  void compare(int ours, int theirs, FileRange range, FileRanges& equal) {
    const auto wanted = static_cast<size_t>(range.length());
    const size_t size = std::min(readAt(ours, ours_.data(), wanted, range.start, {}),
                                 readAt(theirs, theirs_.data(), wanted, range.start, {}));
    for (size_t at = 0; at + sectorSize_ <= size; at += sectorSize_) {
      if (std::memcmp(&ours_[at], &theirs_[at], sectorSize_) == 0)
        equal.add({range.start + at, range.start + at + sectorSize_});
    }
  }

  void pass(Piece piece) {
    endClone();
    pieces_.add(std::move(piece));
  }

  void clone(Clone added) {
    if (clone_.source == added.source && clone_.range.end == added.range.start &&
        clone_.range.length() < kLongestClone) {
      clone_.range.end = added.range.end;
    } else {
      endClone();
      clone_ = std::move(added);
    }
  }

  void endClone() {
    if (!clone_.source) return;
    const Clone ended = std::exchange(clone_, {});
    pieces_.add(Bytes(CommandWriter(CommandType::kClone, send_.version)
                          .path(ended.path)
                          .u64(Attribute::kFileOffset, ended.range.start)
                          .u64(Attribute::kCloneLen, ended.range.length())
                          .add(Attribute::kCloneUuid, parentUuid_.bytes())
                          .u64(Attribute::kCloneCtransid, parentCtransid_)
                          .add(Attribute::kClonePath, ended.source->path)
                          .u64(Attribute::kCloneOffset, ended.range.start)
                          .finish()));
  }

  const SendOptions send_;
  PieceSource source_;
  const size_t sectorSize_;
  FileReader snapshot_;
  FileReader parent_;
  Uuid parentUuid_;
  uint64_t parentCtransid_ = 0;
  std::string ours_ = std::string(kComparedAtOnce, '\0');
  std::string theirs_ = std::string(kComparedAtOnce, '\0');
  Clone clone_;
  Pieces pieces_;
};

}  // namespace

PieceSource withoutRepeats(const SendOptions& send, PieceSource paired) {
  return pieceSource<Comparison>(send, std::move(paired));
}

}  // namespace snapferry
