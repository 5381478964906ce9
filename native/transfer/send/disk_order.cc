#include "transfer/send/disk_order.h"

#include <atomic>
#include <future>

#include "btrfs/file_reader.h"

namespace snapferry {
namespace {

// One window is fetched while another is used up, so twice these are in the page cache and in the process.
constexpr uint64_t kCachedInWindow = 32 * kMiB;
constexpr uint64_t kHeldInWindow = 6 * kMiB;
// A seek adds little to a range this long, and it is better read past the page cache.
constexpr uint64_t kLongRange = 8 * kMiB;
// Where the trees are slow to read, the receiver should have work meanwhile.
constexpr std::chrono::milliseconds kLongestGathering{1000};
constexpr std::chrono::milliseconds kSignOfLife{100};

struct Fetch {
  enum class Kind : uint8_t { kPlain, kEncoded, kCounterpart };

  uint64_t address;
  Kind kind;
  FileRange range;
  DataRange* data;
};

class DiskOrder {
 public:
  DiskOrder(const SendOptions& send, bool fetchAll, PieceSource source)
      : fetchAll_(fetchAll), source_(std::move(source)), snapshot_(send.snapshot), parent_(send.parent) {}
  DiskOrder(const DiskOrder&) = delete;
  DiskOrder& operator=(const DiskOrder&) = delete;
  ~DiskOrder() { stopped_ = true; }

  std::optional<Piece> next() {
    if (ready_.empty() && sweep_.valid()) {
      if (sweep_.wait_for(kSignOfLife) != std::future_status::ready) return Block{};
      sweep_.get();
      ready_.swap(window_);
    }
    if (!sweep_.valid() && !ended_ && (ready_.empty() || !wasSlow_)) {
      gather();
      return Block{};
    }
    if (ready_.empty()) return std::nullopt;
    Piece first = std::move(ready_.front());
    ready_.pop_front();
    return first;
  }

 private:
  // Goes on until the source pauses. Starts the sweep once the window is full.
  void gather() {
    const auto now = std::chrono::steady_clock::now();
    if (window_.empty()) gatheringSince_ = now;
    wasSlow_ = now - gatheringSince_ > kLongestGathering;
    while (!wasSlow_ && cachedBytes_ < kCachedInWindow && heldBytes_ < kHeldInWindow) {
      std::optional<Piece> piece = source_();
      ended_ = !piece;
      if (!piece) break;
      if (isPause(*piece)) return;
      heldBytes_ += sizeof(Piece);
      if (const Block* block = std::get_if<Block>(&*piece)) heldBytes_ += block->bytes.size();
      if (DataRange* data = std::get_if<DataRange>(&window_.emplace_back(std::move(*piece)))) plan(*data);
    }
    window_.emplace_back(Block{});
    cachedBytes_ = heldBytes_ = 0;
    sweep_ = std::async(std::launch::async, [this, fetches = std::exchange(fetches_, {})]() mutable {
      std::sort(fetches.begin(), fetches.end(),
                [](const Fetch& one, const Fetch& other) { return one.address < other.address; });
      for (auto each = fetches.begin(); each != fetches.end() && !stopped_; ++each) attempt([&] { fetch(*each); });
    });
  }

  void plan(DataRange& data) {
    heldBytes_ += data.path.size() + data.stored.size();
    if (data.file.inode == 0 || data.extent.isInline || (!fetchAll_ && data.comparable.empty())) return;
    const uint64_t address = data.extent.addressOf(data.range.start);
    if (data.isEncoded && fetchAll_) {
      fetches_.push_back({address, Fetch::Kind::kEncoded, data.range, &data});
      heldBytes_ += data.extent.storedBytes;
    }
    if (data.isEncoded && data.comparable.empty()) return;
    cachedBytes_ += data.range.length();
    if (data.range.length() >= kLongRange) return;
    data.isCached = true;
    fetches_.push_back({address, Fetch::Kind::kPlain, data.range, &data});
    for (const Stretch& stretch : data.comparable) {
      fetches_.push_back({stretch.address, Fetch::Kind::kCounterpart, stretch.range, &data});
      cachedBytes_ += stretch.range.length();
    }
  }

  void fetch(const Fetch& wanted) {
    DataRange& data = *wanted.data;
    if (wanted.kind == Fetch::Kind::kCounterpart) return fetchRange(parent_.open(data.counterpart->file), wanted.range);
    if (wanted.kind == Fetch::Kind::kPlain) return fetchRange(snapshot_.open(data.file), wanted.range);
    std::string stored(static_cast<size_t>(data.extent.storedBytes), '\0');
    readEncoded(snapshot_.open(data.file), wanted.range.start, stored.data(), stored.size());
    data.stored = std::move(stored);
  }

  const bool fetchAll_;
  PieceSource source_;
  bool ended_ = false;
  std::deque<Piece> window_;
  std::vector<Fetch> fetches_;
  uint64_t cachedBytes_ = 0;
  uint64_t heldBytes_ = 0;
  std::chrono::steady_clock::time_point gatheringSince_;
  bool wasSlow_ = false;
  std::deque<Piece> ready_;
  FileReader snapshot_;
  FileReader parent_;
  std::atomic<bool> stopped_{false};
  std::future<void> sweep_;  // last, so that its thread ends first
};

}  // namespace

PieceSource inDiskOrder(const SendOptions& send, bool fetchAll, PieceSource source) {
  return pieceSource<DiskOrder>(send, fetchAll, std::move(source));
}

}  // namespace snapferry
