#pragma once

#include <chrono>
#include <map>
#include <optional>
#include <vector>

#include "base/cancel.h"

namespace snapferry {

// The pipes through which a running transfer gets more channels.
struct Widening {
  // Gives two u32 for each channel: its id, and its descriptor.
  int offers = -1;
  // Gets one byte when the stream flows about as fast as one channel can on a link with that round trip.
  int wishes = -1;
  int roundTripMs = 0;
};

// The descriptors that the frames of one stream take in turn. Both ends add the same one after the same frame,
// so the frames need no numbers.
class Channels {
 public:
  Channels(int first, Widening widening, const Cancel& cancel) : turns_{first}, widening_(widening), cancel_(cancel) {}

  int current() const { return turns_[turn_]; }
  bool isOnFirst() const { return turn_ == 0; }
  // After each frame.
  void advance(size_t frameBytes);

  // For the sender: a channel that has been offered and not yet added. It does not wait.
  std::optional<uint32_t> offered();
  // Waits until that channel is offered.
  void add(uint32_t id, int timeoutMs);

 private:
  bool takeOffer(int timeoutMs);

  std::vector<int> turns_;
  size_t turn_ = 0;
  size_t bytesInTurn_ = 0;
  std::map<uint32_t, int> offered_;
  Widening widening_;
  const Cancel& cancel_;
  uint64_t measuredBytes_ = 0;
  std::chrono::steady_clock::time_point measuredSince_;
};

}  // namespace snapferry
