#include "transfer/pump/channels.h"

#include <poll.h>

#include "base/error.h"
#include "base/files/io.h"

namespace snapferry {
namespace {

// This is part of the protocol. Turns of one frame each would leave some channels with all the short ones.
constexpr size_t kBytesInTurn = 64 * kKiB;

// OpenSSH lets a channel have 2 MiB under way. Buffers on the way can take in half of this stretch at once, so only
// a link that carries a good part of that window in each round trip gets it through in time.
constexpr uint64_t kTellingBytes = 6 * kMiB;
constexpr int kTellingRoundTrips = 6;

}  // namespace

void Channels::advance(size_t frameBytes) {
  if ((bytesInTurn_ += frameBytes) >= kBytesInTurn) {
    bytesInTurn_ = 0;
    turn_ = (turn_ + 1) % turns_.size();
  }
  if (widening_.wishes < 0) return;
  const auto now = std::chrono::steady_clock::now();
  if (measuredBytes_ == 0) measuredSince_ = now;
  measuredBytes_ += frameBytes;
  if (measuredBytes_ < kTellingBytes) return;
  measuredBytes_ = 0;
  if (now - measuredSince_ < std::chrono::milliseconds(kTellingRoundTrips * widening_.roundTripMs))
    writeFully(std::exchange(widening_.wishes, -1), "!", cancel_);
}

std::optional<uint32_t> Channels::offered() {
  if (offered_.empty() && !takeOffer(0)) return std::nullopt;
  return offered_.begin()->first;
}

void Channels::add(uint32_t id, int timeoutMs) {
  while (offered_.count(id) == 0) {
    if (!takeOffer(timeoutMs)) throw Error(codes::kLinkLost, "a channel of the connection was lost");
  }
  turns_.push_back(offered_.extract(id).mapped());
  enlargePipe(turns_.back());
}

bool Channels::takeOffer(int timeoutMs) {
  if (widening_.offers < 0 || !cancel_.waitFor(widening_.offers, POLLIN, timeoutMs)) return false;
  std::array<char, 2 * sizeof(uint32_t)> offer{};
  if (readFully(widening_.offers, offer.data(), offer.size(), cancel_) < offer.size()) {
    widening_.offers = -1;
    return false;
  }
  offered_[load<uint32_t>(offer.data())] = load<int32_t>(offer.data() + sizeof(uint32_t));
  return true;
}

}  // namespace snapferry
